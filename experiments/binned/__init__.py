"""Studies of the bin-marginal mixture."""
