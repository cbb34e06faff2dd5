"""What the values in a table mean: numbers, labels, codings, periods and expressions."""
