"""The pure functions under `jaxnet.dyadic`. They work under `jit` and `vmap`, in the caller's precision."""

from jaxnet.dyadic.effects import Pairs, fit_effects
from jaxnet.dyadic.existence import informative_pairs
from jaxnet.dyadic.expansion import bias_and_variance
from jaxnet.dyadic.permutation import permute_nodes
from jaxnet.dyadic.reciprocity import fit_reciprocity
from jaxnet.dyadic.simulation import draw_links, gibbs_links
from jaxnet.dyadic.transitivity import excess_transitivity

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
