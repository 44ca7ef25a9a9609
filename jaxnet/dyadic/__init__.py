"""Regressions of links and amounts on pair covariates, with effects of nodes, groups and pairs."""

from jaxnet.dyadic import kernels
from jaxnet.dyadic.fitting import fit, tetrad_logit
from jaxnet.dyadic.problem import prepare
from jaxnet.dyadic.results import DyadicFit, FixedEffectsFit, TetradFit

__all__ = ["DyadicFit", "FixedEffectsFit", "TetradFit", "fit", "kernels", "prepare", "tetrad_logit"]
