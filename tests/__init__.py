"""The tests mirror the package; contract/ holds what every model family must pass."""
