"""Studies of the GTM."""
