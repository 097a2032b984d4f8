"""The radar study. docs/radar.md gives its commands and results."""
