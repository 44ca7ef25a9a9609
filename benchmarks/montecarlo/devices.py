"""How much of each job runs in XLA, which bounds what an accelerator could gain."""

import tempfile
import warnings
from pathlib import Path

import jax
import pandas as pd

import jaxnet as jn
from benchmarks.measure import clock, study


def _jobs():
    game, large = (jn.datasets.link_game(n, seed=0) for n in (1000, 10_000))
    links, acts = jn.datasets.degree_heterogeneity(600, seed=0), jn.datasets.activities(20_000, seed=0)
    village, risk = jn.datasets.closure(100, seed=0), jn.datasets.risk_sharing(40, seed=0)
    problem, keys = (
        jn.games.prepare(game.formula, game.network, rule="bilateral"),
        jax.random.split(jax.random.key(0), 16),
    )
    many = jax.jit(jax.vmap(lambda key: problem.estimate(problem.draw(key, game.coef.to_numpy())).coef))
    return {
        "a default game, 1,000 nodes": lambda: jn.games.fit(game.formula, game.network, rule="bilateral"),
        "a default game, 10,000 nodes": lambda: jn.games.fit(large.formula, large.network, rule="bilateral"),
        "16 draws and estimates of the first, under `vmap`": lambda: many(keys),
        "a probit with node effects, 600 nodes": lambda: jn.dyadic.fit(
            links.formula, links.network, fixed_effects=True
        ),
        "two binary activities, 20,000 nodes": lambda: jn.peers.binary(acts.formula, acts.network),
        "a stability fit, 40 nodes": lambda: jn.stability.fit(
            risk.formula, risk.network, first_stage="absdiff(wealth) + distance", seed=0
        ),
        "a one-wave fit, 100 nodes": lambda: jn.ergm.fit(village.formula, village.network),
    }


def _seconds_in_xla(folder):
    """The time during which some thread is running a compiled program."""
    profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = [event for plane in profile.planes for line in plane.lines for event in line.events]
    spans = sorted((event.start_ns, event.end_ns) for event in events if "Execute" in event.name)
    total = reached = 0
    for start, end in spans:
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total * 1e-9


@study("xla-share", "speed")
def share(quick):
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # so that a call lasts as long as its work
    options, rows = jax.profiler.ProfileOptions(), []
    options.python_tracer_level = 0
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning), jax.enable_x64(True):
        for name, job in list(_jobs().items())[: 3 if quick else None]:
            job()
            with tempfile.TemporaryDirectory() as folder:
                with jax.profiler.trace(folder, profiler_options=options):
                    seconds = clock(job)[0]
                rows.append(
                    {
                        "job": name,
                        "seconds": seconds,
                        "share in XLA": f"{_seconds_in_xla(folder) / seconds:.0%}",
                    }
                )
    return pd.DataFrame(rows)
