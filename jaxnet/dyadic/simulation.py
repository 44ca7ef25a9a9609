"""Networks drawn from a fitted dyadic model."""

from collections.abc import Callable

import numpy as np

from jaxnet.dyadic.kernels.response import Link
from jaxnet.dyadic.regression import padded_response
from jaxnet.dyadic.specification import Specification
from jaxnet.links.draws import draw_network
from jaxnet.network import Network


def independent_draws(
    specification: Specification, link: Link, coef: np.ndarray
) -> Callable[[np.random.Generator], Network]:
    """A function that draws a network from a regression without node effects, in O(links)."""
    net, (cells, _, design) = specification.net, specification.on_cells()
    probability = padded_response(design @ coef, link).mean
    return lambda rng: draw_network(rng, net, cells, probability, net.directed)
