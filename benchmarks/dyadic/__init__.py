"""Studies of `jaxnet.dyadic`."""
