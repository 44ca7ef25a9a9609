"""How well the first stage stands for what people expect (Comola 2016, section 7.1)."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxnet.links.variables import feature_name
from jaxnet.results.beside import beside_draws
from jaxnet.stability.estimators.first_stage import first_stage_design
from jaxnet.stability.estimators.second_stages import DrawnNetworks
from jaxnet.stability.specification import StabilitySpecification


def first_stage_table(
    spec: StabilitySpecification, first_stage: str, drawn: DrawnNetworks, uniform: DrawnNetworks, level: float
) -> pd.DataFrame:
    """See `StabilityFit.first_stage_check`."""
    links, design = spec.links(), first_stage_design(first_stage, spec)
    known, n = ~np.isnan(links), spec.net.n_nodes
    links = np.nan_to_num(links)
    few = int(links.sum() / n / 2)
    binary = {
        name: known & (column == 1)
        for name, column in zip(design.names, design.matrix.T, strict=True)
        if set(np.unique(column[known])) == {0, 1}
    }
    whole = known.all() and not spec.net.has_half_links
    observed = spec.features(links[None] > 0)[0] if whole else np.full(drawn.features.shape[1:], np.nan)

    def measures(
        network: Bool[np.ndarray, " pairs"], features: Float[np.ndarray, "pairs f"]
    ) -> dict[str, float]:
        rows = {
            "density": network[known].mean(),
            "share of observed links present": links @ np.ceil(network) / links.sum(),
            **{f"density where {name}": network[chosen].mean() for name, chosen in binary.items()},
            f"share of nodes with degree up to {few}": np.mean(
                np.bincount(spec.pairs[0], network * known, n) <= few
            ),
        }
        for number, (values, real) in enumerate(zip(features.T, observed.T, strict=True)):
            name = feature_name(spec.formula, number)
            spread = {
                "mean": values.mean(),
                "s.d.": values.std(ddof=1),
                "min": values.min(),
                "max": values.max(),
            }
            rows |= {f"{kind} of {name}": value for kind, value in spread.items()}
            with np.errstate(invalid="ignore"):
                rows[f"correlation with the observed {name}"] = np.corrcoef(values, real)[0, 1]
        return rows

    ours, chance = (
        pd.DataFrame([measures(1.0 * network, features) for network, features in zip(*each, strict=True)])
        for each in (drawn, uniform)
    )
    table = beside_draws(pd.Series(measures(links, observed)), ours, level)
    return table.assign(uniform=chance.mean()).rename_axis(index="measure")
