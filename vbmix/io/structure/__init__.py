"""Where a table starts and ends within a file."""
