"""What every model family shares: the protocol, the loop, the data layout and the starts."""
