"""Analyses that repeat the pipeline."""
