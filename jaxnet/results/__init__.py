"""Labelled results: estimates, tests and tables."""

from jaxnet.results.fit import Fit

__all__ = ["Fit"]
