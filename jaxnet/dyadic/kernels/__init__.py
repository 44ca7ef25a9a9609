"""The pure functions under `jaxnet.dyadic`. They work under `jit` and `vmap`, in the caller's precision."""

from jaxnet.dyadic.kernels.draws import draw_links, gibbs_links
from jaxnet.dyadic.kernels.effects import Pairs, fit_effects
from jaxnet.dyadic.kernels.existence import informative_pairs
from jaxnet.dyadic.kernels.expansion import bias_and_variance
from jaxnet.dyadic.kernels.reciprocity import fit_reciprocity
from jaxnet.dyadic.kernels.transitivity import excess_transitivity
from jaxnet.inference.relabelling import permute_nodes

__all__ = [
    "Pairs",
    "bias_and_variance",
    "draw_links",
    "excess_transitivity",
    "fit_effects",
    "fit_reciprocity",
    "gibbs_links",
    "informative_pairs",
    "permute_nodes",
]
