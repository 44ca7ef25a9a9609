"""Networks and their readers. Nothing here imports JAX."""

from jaxnet.network.files.file import File
from jaxnet.network.network import Network
from jaxnet.network.read import read_network

__all__ = ["File", "Network", "read_network"]
