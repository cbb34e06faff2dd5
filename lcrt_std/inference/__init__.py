"""Standardization, the jackknife, tests and pooling: functions on arrays."""
