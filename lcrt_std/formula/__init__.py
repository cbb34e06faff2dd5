"""R-style formulas: parsed to a tree, expanded to terms, compiled to engine expressions."""
