"""The links that alter sends to others."""

from jaxnet.statistics.alter_degree import AlterDegree


class AlterOutdegree(AlterDegree):
    """Σ_{k≠i} G_jk / (n - 1), with `weight` and `same` as in `alter_degree`."""

    name = "alter_outdegree"
    directed = True
