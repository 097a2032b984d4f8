"""Studies of wide tables."""
