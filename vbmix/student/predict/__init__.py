"""The fitted density, and what it says of new rows."""
