"""Studies of the impute job."""
