"""Completing a table with missing values, and handing the completed tables to the analysis."""
