"""Text tables and logs, and the conventions of the codes that write them.

It may import `core`, `inputs` and `readers.series`.
"""
