"""The variational Student-t mixture with missing values. docs/student.md has the mathematics."""
