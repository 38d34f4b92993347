"""Derived quantities: functions of averages, reweighting and covariances.

It may import `core`, `graph`, `labels.inputs`, `labels.results` and
`labels.states`.
"""
