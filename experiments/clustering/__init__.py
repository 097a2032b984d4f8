"""Studies of the cluster job."""
