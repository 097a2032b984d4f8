"""From a file of each format to batches of raw cells."""
