"""Which columns are modelled, and their cells as floats."""
