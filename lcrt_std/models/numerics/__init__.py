"""The arithmetic that the working models share."""
