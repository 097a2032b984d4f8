"""What the search for a good optimum needs: starts, moves and penalties."""
