"""Studies of the Laplace mixture."""
