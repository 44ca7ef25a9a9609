"""Dyadic regression, degree heterogeneity and permutation tests."""

from jaxnet.dyadic import kernels
from jaxnet.dyadic.fitting import fit, tetrad_logit
from jaxnet.dyadic.results import DyadicFit, FixedEffectsFit, TetradFit

__all__ = ["DyadicFit", "FixedEffectsFit", "TetradFit", "fit", "kernels", "tetrad_logit"]
