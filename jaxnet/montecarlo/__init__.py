"""Replications over cores, devices and clusters, and the report on them."""

from jaxnet.montecarlo.reporting import Report, report
from jaxnet.montecarlo.runner import Run, run

__all__ = ["Report", "Run", "report", "run"]
