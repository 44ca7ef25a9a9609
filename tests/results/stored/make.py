"""Make the saved results that every later release must open: `python -m tests.results.stored.make`.

Each comes from a small simulated data set. `answers.json` records what it said before it was saved. Files
that exist are never written again, since they stand for the files that users have.
"""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxnet as jn
from jaxnet.results.storage.encoding import field_names
from jaxnet.results.storage.kinds import KINDS, class_of
from jaxnet.results.storage.saving import FORMAT
from tests.helpers import random_network

FOLDER = Path(__file__).parent


def popularity(adjacency):
    """A statistic of the user's own: the alter's other links."""
    return (adjacency.sum(axis=0)[None, :] - adjacency) / (len(adjacency) - 1)


STATISTICS = {"popularity": popularity}


def network(directed):
    return random_network((22, 18), directed=directed)


def game():
    data = jn.datasets.link_game(100, seed=0)
    return jn.games.fit(data.formula, data.network, rule="bilateral", method="two-step")


def game_with_a_statistic():
    return jn.games.fit(
        "same(x) + popularity()", network(True), rule="directed", types=["x", "caste"], statistics=STATISTICS
    )


def stability():
    data = jn.datasets.risk_sharing(30, seed=0)
    return jn.stability.fit(
        data.formula, data.network, first_stage="absdiff(wealth) + distance", draws=4, seed=0
    )


def binary():
    data = jn.datasets.activities(300, groups=2, seed=0)
    return jn.peers.binary(
        ["y1 ~ y2 + peers(y2) + x1", "y2 ~ peers(y1) + x1 + x2"], data.network, group_effects=True
    )


def experiment():
    net = random_network((60, 60, 60), directed=True, density=0.025)
    return jn.peers.experiment("age", "treated", net.assign(treated=np.arange(net.n_nodes) % 3 == 0))


def panel():
    rows = pd.MultiIndex.from_product(
        [range(8), range(8), range(3)], names=["source", "target", "year"]
    ).to_frame()
    rng = np.random.default_rng(0)
    rows = rows.assign(x=rng.normal(size=len(rows)), flow=rng.poisson(3, len(rows))).query("source != target")
    net = jn.read_network(rows.reset_index(drop=True), directed=True, period="year", amounts="flow")
    return jn.dyadic.fit("flow ~ x", net, link="poisson", fixed_effects=True)


def meetings():
    data = jn.datasets.school(6, class_size=5, rounds=6, seed=0)
    model = jn.meetings.Model(meeting="linked()", direct="1", mutual="1", indirect="1")
    options = jn.meetings.ABC(simulations=500, acceptance=0.1)
    return jn.meetings.fit(model, data.before, data.after, method="abc", rounds=6, options=options, seed=0)


def meetings_moments():
    data = jn.datasets.school(8, class_size=6, rounds=20, traits=0, closure=0.4, seed=0)
    present = [data.before.nodes["id"], data.before.nodes["id"].iloc[1:]]
    options = {"method": "moments", "rounds": jn.meetings.RoundsPrior(by="school"), "present": present}
    return jn.meetings.fit(data.model, data.before, data.after.subset(present[1]), **options, seed=0)


def posterior():
    samples = np.random.default_rng(0).normal(size=(2, 50, 2))
    return jn.Posterior(
        samples=samples, names=("a", "b"), title="Normal", nobs=10, auxiliary={"c": samples[..., 0] ** 2}
    )


def run():
    def replicate(key):
        sample = jax.random.normal(key, (10,))
        return {"coef": sample.mean(), "se": jnp.where(sample[0] > 1, jnp.nan, 0.3)}

    return jn.montecarlo.run(replicate, 20, seed=0)


EXAMPLES = {
    "dyadic": lambda: jn.dyadic.fit("same(caste) + kin", network(False)),
    "dyadic-fixed-effects": lambda: jn.dyadic.fit(
        "same(caste) + absdiff(age)", network(True), fixed_effects=True
    ),
    "dyadic-tetrads": lambda: jn.dyadic.tetrad_logit("same(caste)", network(False)),
    "ergm": lambda: jn.ergm.fit("same(caste) + gwesp(0.5)", network(False), "none"),
    "games": game,
    "games-own-statistic": game_with_a_statistic,
    "meetings": meetings,
    "meetings-moments": meetings_moments,
    "montecarlo-report": lambda: jn.montecarlo.report(run(), {"mean": 0.0}),
    "montecarlo-run": run,
    "peers-binary": binary,
    "peers-experiment": experiment,
    "dyadic-panel": panel,
    "peers-linear": lambda: jn.peers.linear("age ~ w + peers(w) + peers(age)", network(False)),
    "posterior": posterior,
    "stability": stability,
}
QUESTIONS = ["tidy", "predict", "marginal_effects", "social_multiplier", "table", "draws"]


def answer(result, question):
    """What a method or attribute gives, boiled down to a few sums that depend on every number and its place."""
    value = getattr(result, question)
    value = value() if callable(value) else value
    if isinstance(value, dict):
        value = pd.DataFrame(value)
    numbers = np.nan_to_num(np.asarray(value, dtype=float)).ravel()
    return [len(numbers), *(np.cos(np.outer([0, 1, 2], np.arange(len(numbers)))) @ numbers).tolist()]


def read(name):
    path = FOLDER / name
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write(name, content):
    lines = [f" {json.dumps(key)}: {json.dumps(content[key])}" for key in sorted(content)]
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def listed_fields():
    return {path.stem: set(path.read_text().split()) for path in FOLDER.glob("fields/*.txt")}


def main():
    for kind in set(KINDS) - listed_fields().keys():
        (FOLDER / f"fields/{kind}.txt").write_text("\n".join(field_names(class_of(kind))) + "\n")
    for name, make in EXAMPLES.items():
        path = FOLDER / f"{name}-v{FORMAT.version}.jaxnet"
        if not path.exists():
            result = make()
            asked = (
                ["tidy"] if name == "dyadic-panel" else [each for each in QUESTIONS if hasattr(result, each)]
            )
            answers = {question: answer(result, question) for question in asked}
            result.save(path)
            write("answers.json", read("answers.json") | {path.name: answers})


if __name__ == "__main__":
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        main()
