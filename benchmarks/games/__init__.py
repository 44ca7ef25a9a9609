"""Studies of the link games."""
