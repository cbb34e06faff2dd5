"""Reading: whatever the user has, as a lazy table in the engine that holds it."""
