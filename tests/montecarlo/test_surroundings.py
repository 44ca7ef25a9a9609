"""A run gives the same answer whatever labels, mesh, generator or device surround it."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.runtime import batching, limits
from jaxnet.runtime.program import needed_bytes, trace


def mean(key):
    return {"mean": jax.random.normal(key, (9,)).mean()}


def test_series_are_matched_by_name(tmp_path):
    def replicate(key):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        coef = (pd.Series({"a": 1.0, "b": 5.0}) + 0.01 * rng.normal()).sample(frac=1, random_state=rng)
        return {"coef": coef, "se": 0 * coef + 0.01}

    for count in (6, 12):
        run = jn.montecarlo.run(replicate, count, seed=0, vectorize=False, checkpoint=tmp_path / "run.npz")
    for truth in ({"a": 1, "b": 5}, {"b": 5, "a": 1}):
        assert jn.montecarlo.report(run, truth).table["rmse"].max() < 0.05


def test_a_mesh_or_another_default_generator_changes_nothing():
    expected = jn.montecarlo.run(mean, 4, seed=0).draws["mean"]
    for setting in (lambda: jax.set_mesh(jax.make_mesh((1,), ("x",))), lambda: jax.default_prng_impl("rbg")):
        with setting():
            np.testing.assert_array_equal(jn.montecarlo.run(mean, 4, seed=0).draws["mean"], expected)


def test_a_batch_fits_an_accelerator_by_the_compilers_own_count(monkeypatch):
    def many_arrays(scale):
        parts = [jax.numpy.sort(jax.numpy.sin(scale * k * np.arange(4096.0))) for k in range(12)]
        return sum(part @ other for part in parts for other in parts)

    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1e8})
    program = trace(many_arrays, jax.ShapeDtypeStruct((), float)).program
    for module in (batching, limits):
        monkeypatch.setattr(module, "devices", lambda: (card,))
    size = batching.choose_batch_size(program, 10**6)
    assert 1e7 < needed_bytes(jax.jit(jax.vmap(many_arrays)).lower(np.zeros(size)).compile()) < 1e8
    assert batching.choose_tile(program, size) is None
    with pytest.raises(jn.DataError, match=r"limit is 0\.1 GB"):
        limits.require_memory(2e8, "This", "")
