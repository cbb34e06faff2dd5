"""Files: finding them, and reading each format."""
