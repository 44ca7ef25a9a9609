"""What a network statistic declares, and the faster forms that it may add."""

import abc
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.network import Network
from jaxnet.network.blocks import adjacency_blocks, as_rows, pair_rows, paired_groups
from jaxnet.network.cells import Cells
from jaxnet.network.pairs import Positions
from jaxnet.statistics.forms.field import Field, PerCell
from jaxnet.statistics.forms.tables import PerType, Table

Matrix = Float[Array, "n n"]
Adjacency = Bool[Array, "n n"]
Node = Int[Array, ""]
Form = Literal["mean", "sparse", "derivative", "limits"]


@dataclass(frozen=True)
class StatisticCall:
    """A network statistic as the formula calls it. A string argument is the name of a node column."""

    name: str
    arguments: tuple[str | float, ...] = ()
    options: tuple[tuple[str, str | float], ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The node columns among the arguments."""
        values = (*self.arguments, *(value for _, value in self.options))
        return tuple(value for value in values if isinstance(value, str))


class Statistic(eqx.Module):
    """A value γ_ij for each ordered pair, computed from the links. Its docstring starts with its formula.

    Array fields hold a value for each node, and a family lays them out for the form that it uses: those of one
    group for `__call__` and `limits`, and a table of groups x types for `mean`, `variance`, `sparse` and
    `derivative`.

    Attributes:
        name: In formulas. The parameters of `of`, after the network, are its arguments there.
        directed: Whether it needs directed links, or undirected ones, or None for either.
        separable: Whether γ_ij is free of i's own links, so that it can be a belief in a link game.
        end: The end of the pair of which it is a trait, if it is one but for the pair's own link; or
            `"reverse"` for the link from alter to ego itself.
        linear: Whether it is linear in the links.
    """

    name: ClassVar[str]
    directed: ClassVar[bool | None] = None
    separable: ClassVar[bool] = True
    end: ClassVar[Literal["ego", "alter", "reverse"] | None] = None
    linear: ClassVar[bool] = False

    @classmethod
    def of(cls, net: Network) -> Self:
        """The statistic that a formula calls."""
        return cls()

    @staticmethod
    def per(size: np.ndarray) -> np.ndarray:
        """What a separable statistic's count is divided by, in a group of this size."""
        return size - 1.0

    @classmethod
    def has(cls, form: Form) -> bool:
        """Whether it adds this form."""
        return getattr(cls, form) is not getattr(Statistic, form)

    @abc.abstractmethod
    def __call__(self, adjacency: Matrix) -> Matrix:
        """Its value on one group's adjacency matrix. The diagonal is not used."""

    def on_pairs(self, net: Network, ego: Positions, alter: Positions) -> Float[np.ndarray, " pairs"]:
        """Its value on these pairs of an observed network."""
        rows = [
            as_rows(np.asarray(self.among(members)(jnp.asarray(links))), len(members))
            for members, links in zip(paired_groups(net), adjacency_blocks(net), strict=True)
        ]
        return np.concatenate(rows)[pair_rows(net, ego, alter)]

    def among(self, members: Int[np.ndarray, " size"]) -> Self:
        """The statistic for one group."""
        return jax.tree.map(lambda values: values[members], self)

    def mean(self, sigma: Table, counts: PerType) -> Table:
        """E γ_ij, for independent links with probabilities `sigma` between types of `counts` nodes."""
        raise NotImplementedError

    def variance(self, sigma: Table, counts: PerType) -> Table:
        """Var γ_ij, which the mean of a square needs. Zero where no formula is known."""
        return jnp.zeros_like(sigma)

    def sparse(self, net: Network, cells: Cells) -> Field:
        """Its value on every pair, from the edge list and with nothing n x n."""
        raise NotImplementedError

    def derivative(self, cells: Cells, weights: PerCell, sigma: PerCell) -> Field:
        """∂/∂G_uv of Σ_ij weights_ij γ_ij(G) at G = sigma. For an undirected link, add the reversed field.

        Autodiff of `mean` gives this where pairs have no covariates. With them it differs from node to node.
        """
        raise NotImplementedError

    def limits(self, sure: Adjacency, possible: Adjacency, i: Node, j: Node) -> Float[Array, " 2"]:
        """A floor and a ceiling for the pair (i, j), over the networks between `sure` and `possible`."""
        raise NotImplementedError
