"""Showing findings: text, plots, a web page, and files."""
