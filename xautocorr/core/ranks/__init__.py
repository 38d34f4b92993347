"""The distribution of a series' samples: its knots, its quantiles and its ranks.

It may import no other folder.
"""
