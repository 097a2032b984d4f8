"""What q and the prior say of how sure a Student fit is."""
