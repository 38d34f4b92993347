"""Derived quantities: functions of averages, reweighting and covariances.

It may import `core`, `engine`, `inputs`, `results` and `storage`.
"""
