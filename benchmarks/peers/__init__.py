"""Studies of `jaxnet.peers`."""
