"""Whether what a fit says of its own uncertainty holds."""
