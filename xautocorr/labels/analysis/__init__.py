"""The plain analysis: `summary`, `spectrum` and their kin.

It may import `core`, `graph`, `labels.inputs`, `labels.results` and
`labels.states`.
"""
