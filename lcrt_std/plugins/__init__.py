"""Fronts for polars and DuckDB."""
