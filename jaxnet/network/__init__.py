"""Networks and their readers. Nothing here imports JAX."""

from jaxnet.network.io.files.file import File
from jaxnet.network.network import Network, read_network

__all__ = ["File", "Network", "read_network"]
