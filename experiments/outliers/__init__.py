"""Studies of outlying rows and wrong cells."""
