"""Studies of the meetings model."""
