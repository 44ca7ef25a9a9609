"""Do the peer models claim only what the data support? Placebos, exclusions, shared shocks and sampled networks."""

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import study
from benchmarks.peers import designs
from benchmarks.peers.surveys import TERM, accuracy, errors, replicate

LOANS = "loan ~ leader + rooms + electricity + placebo + peers(loan)"


@study("peers-placebo", "accuracy")
def placebo(quick: bool) -> pd.DataFrame:
    """A normal draw for each microfinance village, beside the real loans."""
    homes, rows = data.microfinance(), []
    for count in (38, 9):
        net = homes.subset(homes.group_codes < count)

        def draw(rng: np.random.Generator, net: jn.Network = net) -> dict:
            given = net.assign(placebo=rng.normal(size=len(net.group_sizes))[net.group_codes])
            fits = {
                "binary": jn.peers.binary(LOANS, given),
                "binary, cluster=True": jn.peers.binary(LOANS, given, cluster=True),
                "linear": jn.peers.linear(LOANS + " + peers(1)", given),
            }
            return {name: fit.wald("placebo").p_value < 0.05 for name, fit in fits.items()}

        table = replicate(draw, 3 if quick else 400)
        rows.append({"villages": count, **table.mean(), "failed": int(table["linear"].isna().sum())})
    return pd.DataFrame(rows)


@study("peers-exclusions", "accuracy")
def exclusions(quick: bool) -> pd.DataFrame:
    """The formula has no contextual term in z. In the second row, peers' z has an effect all the same."""
    net, rows = designs.friends(np.random.default_rng(1), [20] * 50), []
    peers_z = jn.peers.kernels.row_normalised(net) @ net.nodes["z"].to_numpy()
    for effect in (0.0, 0.5):

        def draw(rng: np.random.Generator, effect: float = effect) -> dict:
            drawn = designs.linear_outcome(rng, net, strength=1.5, extra=effect * peers_z)
            every, named = (jn.peers.linear(designs.LINEAR, drawn, instruments=each) for each in (None, "x"))
            found = errors(every, 0.5, "all") | errors(named, 0.5, "x alone")
            return found | {"Hansen rejects": every.overidentification.p_value < 0.05}

        rows.append({"effect of peers' z": effect, **replicate(draw, 3 if quick else 400).mean()})
    return pd.DataFrame(rows).rename(columns=lambda name: name.replace("error", "bias"))


@study("peers-network-errors", "accuracy")
def network_errors(quick: bool) -> pd.DataFrame:
    """The insurance network as one, where friends share attributes, and in the second row shocks too."""
    net, rows = designs.insurance(), []
    mean = jn.peers.kernels.row_normalised(net)
    for shared in (0.0, 2.0):

        def draw(rng: np.random.Generator, shared: float = shared) -> dict:
            x, z, shock = (designs.alike(rng, mean, weight) for weight in (2.0, 2.0, shared))
            drawn = net.assign(x=x, z=z, y=designs.solve(net, 0.5, x + z + 0.5 * (mean @ x) + shock))
            found = {}
            for name, vcov in {"robust": None, "network": "network"}.items():
                table = jn.peers.linear(designs.LINEAR, drawn, vcov=vcov).tidy()
                for term, truth in {"x": 1.0, TERM: 0.5}.items():
                    found[f"{term}: {name}"] = table["lower"][term] <= truth <= table["upper"][term]
            return found

        rows.append(
            {"friends share shocks": "yes" if shared else "no", **replicate(draw, 3 if quick else 200).mean()}
        )
    return pd.DataFrame(rows)


@study("peers-sampled", "accuracy")
def sampled(quick: bool) -> pd.DataFrame:
    """Everyone's attributes and outcome are known, and only some were asked for their links."""
    net, rows = designs.friends(np.random.default_rng(1), [50] * 30), []
    for share in (0.8, 0.5):

        def draw(rng: np.random.Generator, share: float = share) -> dict:
            drawn, asked = designs.linear_outcome(rng, net), rng.random(net.n_nodes) < share
            seen = drawn.links.where(asked[drawn.links.source] | asked[drawn.links.target])
            repairs = {
                "marked": drawn.mark_surveyed(asked),
                "dropped": drawn.subset(asked),
                "taken as unlinked": drawn.with_links(seen.source, seen.target),
            }
            fits = {
                name: jn.peers.linear(designs.LINEAR, each, missing="keep") for name, each in repairs.items()
            }
            return {key: value for name, fit in fits.items() for key, value in errors(fit, 0.5, name).items()}

        table = replicate(draw, 3 if quick else 100)
        names = [name.removesuffix(" error") for name in table.filter(like="error")]
        rows += [{"surveyed": share, "the others": name, **accuracy(table, name)} for name in names]
    return pd.DataFrame(rows)
