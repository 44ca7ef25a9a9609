"""The links that alter receives from others."""

from jaxnet.statistics.alter_degree import AlterDegree


class AlterIndegree(AlterDegree):
    """Σ_{k≠i} G_kj / (n - 1), with `weight` and `same` as in `alter_degree`."""

    name = "alter_indegree"
    directed = True
    incoming = True
