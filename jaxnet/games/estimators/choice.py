"""The options of a fit, checked against each other and settled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, cast

import pandas as pd

from jaxnet.errors import DataError, FormulaError, check_choice, check_count
from jaxnet.games.kernels.estimators import Method
from jaxnet.games.specification import GameModel
from jaxnet.inference.clusters import Clusters
from jaxnet.links.correlation import check_correlation
from jaxnet.network import Network
from jaxnet.runtime.random import Seed

Vcov = Literal["robust", "exact", "published", "naive"]

METHODS = {
    "instrumented": "instrumented",
    "two-step": "two-step",
    "npl": "nested pseudo-likelihood",
    "nested": "nested fixed point",
}


@dataclass(frozen=True)
class EstimatorChoice:
    """What to run.

    Attributes:
        strict: Whether a term that is not identified is an error, and not held at zero.
        widened: Whether the errors allow for few groups and coarse types. Errors that were named as independent do not.
        draws: Of the bootstrap that corrects the bias, or 0.
    """

    method: Method
    vcov: Vcov
    clusters: Clusters
    strict: bool
    widened: bool
    instruments: Sequence[str] | None
    draws: int
    seed: Seed
    correlation: bool

    @classmethod
    def of(
        cls,
        model: GameModel,
        net: Network,
        *,
        method: str = "auto",
        vcov: str = "auto",
        cluster: bool | str = False,
        instruments: Sequence[str] | None = None,
        bias_correction: bool = False,
        draws: int = 200,
        seed: Seed = 0,
        correlation: bool = False,
    ) -> "EstimatorChoice":
        """From the arguments of `fit`."""
        check_choice("bias_correction", bias_correction, (False, True))
        check_count("draws", draws, least=10)
        strategic, clusters = bool(model.formula.features), _whole_clusters(net, cluster)
        chosen = _method(method, vcov, bias_correction or correlation, strategic)
        check_correlation(correlation, model.rule, model.shocks, model.formula.pair_columns)
        shifted = model.formula.offsets or model.effects is not None
        if correlation and (shifted or bias_correction or clusters.size or vcov in ("robust", "published")):
            raise FormulaError(
                "correlation=True takes vcov='exact' or 'naive', and no cluster=, bias_correction, group_effects or "
                "offset."
            )
        if clusters.size and vcov not in ("auto", "robust"):
            raise FormulaError(
                f"cluster= gives the standard errors, and so does vcov={vcov!r}. Leave out one."
            )
        if instruments is not None and chosen != "instrumented":
            raise FormulaError("instruments= needs a network term and the default estimator. Leave it out.")
        if model.effects is not None and strategic and chosen != "instrumented":
            raise FormulaError(
                "group_effects=True needs the default estimator. For another, put ego(C(group)) in the formula."
            )
        if (kind := vcov) == "auto":
            kind = "exact" if chosen == "two-step" and not clusters.size else "robust"
        return cls(
            method=chosen,
            vcov=cast(Vcov, kind),
            clusters=clusters,
            strict=method != "auto",
            widened=kind == "robust"
            or (vcov == "auto" and method != "two-step" and not (strategic or correlation)),
            instruments=[instruments] if isinstance(instruments, str) else instruments,
            draws=draws if strategic and bias_correction else 0,
            seed=seed,
            correlation=correlation,
        )

    @property
    def solves(self) -> bool:
        """Whether it needs exact expectations, beyond estimating beliefs."""
        return self.method in ("nested", "npl") or self.draws > 0 or self.correlation


def _method(method: str, vcov: str, two_step_option: bool, strategic: bool) -> Method:
    check_choice("method", method, ("auto", *METHODS))
    check_choice("vcov", vcov, ("auto", "robust", "exact", "published", "naive"))
    if method not in ("auto", "two-step") and (vcov == "published" or two_step_option):
        raise FormulaError(
            "vcov='published', bias_correction and correlation belong to method='two-step'. Leave them out."
        )
    if method == "instrumented" and vcov == "naive":
        raise FormulaError(
            "vcov='naive' takes beliefs as known, and then they need no instrument. Leave it out."
        )
    # Without network terms there are no beliefs, and every method is the second stage alone.
    if not strategic or (method == "auto" and (vcov in ("published", "naive") or two_step_option)):
        return "two-step"
    return "instrumented" if method == "auto" else cast(Method, method)


def _whole_clusters(net: Network, cluster: bool | str) -> Clusters:
    """Refuses clusters that cut through a network, whose links would join them."""
    clusters = Clusters.of(net, cluster)
    if (
        clusters.codes is not None
        and (pd.Series(clusters.codes).groupby(net.group_codes).nunique() > 1).any()
    ):
        raise DataError(
            f"Nodes that can link are in different clusters of {clusters.column!r}, so those are not independent. "
            "Cluster on whole networks, or leave out cluster= and name the column in types=."
        )
    return clusters
