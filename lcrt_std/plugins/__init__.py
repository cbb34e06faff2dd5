"""Fronts for polars and DuckDB. Importing this registers `.lcrt` on polars frames and expressions."""

from lcrt_std.plugins import namespaces as namespaces
