"""Networks and their readers. Nothing here imports JAX."""

from jaxnet.network.network import Network
from jaxnet.network.read import read_network

__all__ = ["Network", "read_network"]
