"""All that differs between engines."""
