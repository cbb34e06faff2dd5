"""`fit` and its stages."""
