"""The kernels' arguments, from formulas and a network."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnet.network import Network
from jaxnet.peers.binary_model.actions import read_actions, settled_groups
from jaxnet.peers.kernels.sample import Sample
from jaxnet.peers.kernels.structure import Structure
from jaxnet.peers.specification import System
from jaxnet.runtime.padding import pad


class Inputs(NamedTuple):
    """What `npl` and `amemiya_gls` take, with padded nodes and groups. `names` are the reduced form's."""

    sample: Sample
    actions: Float[np.ndarray, "n r"]
    settled: Float[np.ndarray, "groups r"]
    structure: Structure
    names: tuple[str, ...]


def inputs(
    formulas: str | Sequence[str],
    net: Network,
    *,
    group_effects: bool = False,
    by: str | None = None,
    missing: str = "error",
) -> Inputs:
    """The arrays of a binary model, in the caller's precision. The arguments are those of `binary`."""
    system = System(formulas, net, group_effects=group_effects, by=by, missing=missing)
    sample, actions = system.sample(net), read_actions(system)
    settled = pad(settled_groups(system, actions), system.padded_groups, fill=-np.inf)
    names = tuple(map(system.name, system.reduced))
    return Inputs(sample, pad(actions, len(sample.counted)), settled, system.structure(), names)
