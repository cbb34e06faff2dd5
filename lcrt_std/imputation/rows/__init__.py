"""The imputers that fill in single rows: "multilevel" and "miceforest"."""
