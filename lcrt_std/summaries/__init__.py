"""Summaries of parts of a trial, which add up and can be stored."""
