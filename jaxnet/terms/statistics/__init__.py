"""The network statistics of the link games: expected under beliefs, and realised in a sparse network."""
