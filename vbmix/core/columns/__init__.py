"""What each column holds, and the coding of frames as one float array."""
