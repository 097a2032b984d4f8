"""Studies of the classify job."""
