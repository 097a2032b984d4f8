"""The variational Student-t mixture with missing values. docs/algorithm.md has the mathematics."""
