"""The observed actions, and the groups in which they do not vary."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import Caution, DataError, IdentificationError, listing, warn
from jaxnet.numerics.grouped import sum_by
from jaxnet.peers.specification import System
from jaxnet.peers.survey.groups import check_answers

_SMALL_GROUP = 20


def read_actions(system: System) -> Float[np.ndarray, "n r"]:
    """The outcomes as 0 and 1, with NaN where they are missing."""
    net, columns = system.net, []
    for name, formula in zip(system.outcomes, system.formulas, strict=True):
        values, known = formula.response(net)
        wrong = np.ones(len(values), bool)
        if pd.api.types.is_numeric_dtype(values):
            numbers = values.to_numpy(dtype=float)
            wrong = (numbers != 0) & (numbers != 1)
        if wrong.any():
            raise DataError(
                f"The outcome {name!r} is not 0 or 1: it holds {listing(values[wrong].unique())}, at nodes "
                f"{listing(net.nodes.index[known][wrong])}. Recode it, as with net.assign(...), or fit "
                "jaxnet.peers.linear."
            )
        if numbers.min() == numbers.max():
            who = "Everybody" if numbers[0] else "Nobody"
            raise DataError(f"{who} acts in {name!r}, so there is nothing to explain. Check its coding.")
        columns.append(np.full(len(known), np.nan))
        columns[-1][known] = numbers
    actions = np.column_stack(columns)
    check_answers(system, ~np.isnan(actions))
    if system.by is not None:
        for message in _unanimous(system, _settled(system.community(net), actions), system.communities):
            raise IdentificationError(
                f"{message} of {system.by!r}, so their coefficients do not exist. Merge them with other "
                "communities, or leave them out with net.subset(...)."
            )
    return actions


def settled_groups(system: System, actions: Float[np.ndarray, "n r"]) -> Float[np.ndarray, "groups r"]:
    """The group effects that are infinite, with 0 for the others."""
    if (group := system.group(system.net)) is None:
        return np.zeros((0, actions.shape[1]))
    settled = _settled(group, actions)
    for name, column in zip(system.outcomes, settled.T, strict=True):
        if np.isinf(column).all():
            raise IdentificationError(
                f"In every group of {system.net.group!r} either nobody or everybody acts in {name!r}, so the group "
                "effects explain it all. Fit without them."
            )
    return settled


def unanimous_groups(system: System, settled: Float[np.ndarray, "groups r"]) -> list[str]:
    """A warning of the groups whose effects are infinite."""
    return [
        warn(
            f"{message} of {system.net.group!r}. Their effects are infinite, and they tell "
            "nothing about that equation.",
            "unanimous-groups",
        )
        for message in _unanimous(system, settled, system.groups)
    ]


def small_groups(system: System, actions: Float[np.ndarray, "n r"]) -> list[str]:
    """A note, if the groups' effects rest on so few members that they bias the coefficients."""
    if (
        system.groups.empty
        or (size := np.isfinite(actions).sum(axis=0).min() / len(system.groups)) >= _SMALL_GROUP
    ):
        return []
    text = (
        f"The groups have {size:.1f} members on average. Effects for such small groups bias a probit's "
        "coefficients away from zero, by a share of the order of one over that size. Give bias_correction=True."
    )
    return [Caution(text, "small-groups")]


def _settled(codes: np.ndarray, actions: Float[np.ndarray, "n r"]) -> Float[np.ndarray, "k r"]:
    acting, idle = (sum_by(codes, 1.0 * (actions == value), codes.max() + 1) for value in (1, 0))
    return np.select([acting == 0, idle == 0], [-np.inf, np.inf])


def _unanimous(system: System, settled: Float[np.ndarray, "k r"], labels: pd.Index) -> list[str]:
    return [
        f"{who} acts in {name!r} among the members of {listing(labels[column == limit], most=20)}"
        for name, column in zip(system.outcomes, settled.T, strict=True)
        for who, limit in [("Nobody", -np.inf), ("Everybody", np.inf)]
        if (column == limit).any()
    ]
