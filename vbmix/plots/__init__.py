"""Plots of fits. Each function draws on the `ax` it is given, or on a new one, and returns it."""
