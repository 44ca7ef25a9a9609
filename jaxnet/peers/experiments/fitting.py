"""The call that estimates an experiment's effects, and labels them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import Caution, IdentificationError, listing, warn
from jaxnet.network import Network
from jaxnet.numerics.arrays import ratio
from jaxnet.peers.experiments.design import ExperimentDesign
from jaxnet.peers.experiments.exposure import LEAST_CHANCE
from jaxnet.peers.experiments.result import ExperimentFit
from jaxnet.peers.kernels.dependence import Dependence
from jaxnet.peers.survey.gaps import sampled_notes
from jaxnet.results.fit import label
from jaxnet.runtime.random import Seed, as_generator

_EXPOSURES = {
    "any": "any treated peer",
    "count": "the number of treated peers",
    "share": "the share of peers treated",
}
_FEW = 10  # independent observations


def experiment(
    outcome: str,
    treatment: str,
    net: Network,
    within: str | Sequence[str] | None = None,
    cluster: str | None = None,
    exposure: str = "any",
    among: Any = None,
    *,
    weights: str = "equal",
    draws: int = 4000,
    seed: Seed = 0,
    progress: bool | None = None,
) -> ExperimentFit:
    """The direct effect of a randomised treatment and its spillovers to peers, from the design alone.

    A node with many peers is likelier to have a treated one. So each node is weighted by one over its chance of the
    condition that it is in, which redraws of the lottery give. The links must date from before the treatment.

    Args:
        outcome: A node column. A node without a value stays as a peer.
        treatment: A node column of 0 and 1.
        net: The network. A node's peers are those that it names.
        within: The node columns of the strata, if the lottery was run in each apart.
        cluster: The node column of the units that the lottery drew, if those were not nodes.
        exposure: To `"any"` treated peer, or to a `"count"` or a `"share"` of them, with a row for each level.
        among: Whose outcomes count, chosen as in `Network.subset`. If all of them or none is treated, they are taken
            to have been a stratum of their own.
        weights: `"equal"` estimates the mean effect of the nodes compared. `"overlap"` gives more weight to those for
            whom both conditions are likely, which can be far more precise.
        draws: The redraws from which the chances are counted.
        seed: For those.
        progress: Show a bar always, never, or by default after two seconds.

    Example:
        >>> net = jn.datasets.activities(seed=0).network
        >>> net = net.assign(treated=net.nodes["x1"] > 0.5)
        >>> jn.peers.experiment("y1", "treated", net).summary()
    """
    plan: dict[str, Any] = {"outcome": outcome, "treatment": treatment, "within": within, "cluster": cluster}
    plan |= {
        "exposure": exposure,
        "among": among,
        "weights": weights,
        "draws": draws,
        "seed": int(as_generator(seed).integers(2**62)),
    }
    plan["seed"] = (
        int(seed) if isinstance(seed, int | np.integer) else plan["seed"]
    )  # a file cannot hold a key
    design = ExperimentDesign.of(net=net, **plan, progress=progress)
    if not (among is None or isinstance(among, str)):
        plan["among"] = net.nodes.index[design.selected]
    terms, ids = design.exposure.terms, net.nodes.index
    estimate, se, degrees, scores = (
        np.concatenate(part, axis=-1) for part in zip(*design.contrasts(design.treated[:, None]), strict=True)
    )
    held = [term for term, value in zip(terms, estimate, strict=True) if np.isnan(value)]
    if len(held) == len(terms):
        raise IdentificationError(
            f"Too few nodes had a chance of {LEAST_CHANCE} both of being untreated with no treated peer, and of some "
            "other condition, so nothing can be compared. Check within=, cluster= and among=. If nearly everyone has a "
            "treated peer, regress on their share instead, with jaxnet.peers.linear and fit.randomization_test()."
        )
    near = design.near.tocoo()
    joint = Dependence(near=(near.row, near.col)).variance(scores)
    scale = ratio(se, np.sqrt(joint.diagonal()))
    coef, vcov = label(terms, estimate, joint * np.outer(scale, scale), held)
    df = pd.Series(degrees, coef.index, name="df")
    compared = pd.DataFrame(design.compared, ids, coef.index)
    details = {
        "Standard errors": "robust to correlation between nodes that share a peer"
        + f" or a {cluster}" * bool(cluster),
        "Weights": weights,
        "Exposure": _EXPOSURES[exposure],
        **net.sizes,
        "Treated": int(design.treated.sum()),
        "Outcome mean": float(design.outcome[design.counted].mean()),
        "Nodes compared": ", ".join(f"{count:,} for {term}" for term, count in compared.sum().items()),
    }
    return ExperimentFit(
        coef=coef,
        vcov=vcov,
        title=f"Effects of {treatment} on {outcome}, weighted by the chances of exposure",
        nobs=int(design.compared.any(axis=1).sum()),
        details=details,
        notes=(*net.notes, *sampled_notes(net), *_cautions(design, held, df.drop(held))),
        network=net,
        chances=pd.DataFrame(design.chances, ids, ["none", *terms]),
        compared=compared,
        _df=df.mask(df.index.isin(held), np.inf),
        _plan=plan,
    )


def _cautions(design: ExperimentDesign, held: list[str], df: pd.Series) -> list[str]:
    notes: list[str] = []
    if lost := np.sum(design.selected & ~design.counted):
        text = (
            f"{lost:,} nodes lack an outcome or some of their own links, and count only as peers. That must be "
            "unrelated to who was treated."
        )
        notes.append(Caution(text, "uncounted-nodes"))
    left_out = pd.Series(
        np.sum(design.counted[:, None] & ~design.compared, axis=0), design.exposure.terms
    ).drop(held)
    if left_out.any():
        counts = ", ".join(f"{count:,} for {term}" for term, count in left_out[left_out > 0].items())
        text = (
            f"Left out the nodes with a chance below {LEAST_CHANCE} of a condition compared, such as those with no "
            f"peers or very many: {counts}. Each effect is that of the rest, whom fit.compared marks."
        )
        notes.append(Caution(text, "not-compared"))
    if held:
        text = (
            f"This lottery leaves too few nodes, or too like outcomes, in the conditions of {listing(held)}."
        )
        notes.append(Caution(text, "no-comparison"))
    if len(few := df.index[df < _FEW]):
        text = (
            f"The estimates of {listing(few)} rest on fewer than {_FEW} separate observations, since the weights are "
            "uneven or the nodes share their peers. Their intervals are wide for that reason. Try weights='overlap', "
            "or spillover_test(), which is exact."
        )
        notes.append(warn(text, "few-comparisons"))
    return notes
