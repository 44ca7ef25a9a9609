"""Studies of the one-wave model."""
