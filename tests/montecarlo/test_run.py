import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import jaxnet as jn
from jaxnet.montecarlo import run
from jaxnet.montecarlo.design import Design
from jaxnet.runtime.random import as_generator
from jaxnet.runtime.settings import current_settings
from tests.helpers import assert_lowers_for_cuda, compiles_nothing
from tests.montecarlo.designs import assert_same_draws, sample_mean, shifted, unlucky

SHIFTED = Partial(shifted, np.float64(0))
SCALE = 1.0


@pytest.fixture(scope="module")
def reference():
    return run(SHIFTED, 23, seed=5, batch_size=4)


def test_replication_k_is_the_replicate_at_fold_in_k(reference):
    for k in (0, 7, 22):
        for name, value in SHIFTED(jax.random.fold_in(jax.random.key(5), k)).items():
            np.testing.assert_array_equal(reference.draws[name][k], value)
    assert reference.key(7) == jax.random.fold_in(jax.random.key(5), 7)
    assert repr(reference) == "Run(23 replications: halvings (23,), low (23,), value (23, 2, 2))"


@pytest.mark.parametrize("batch_size", [None, 1, 100])
def test_the_batch_size_changes_nothing(reference, batch_size):
    assert_same_draws(run(SHIFTED, 23, seed=5, batch_size=batch_size), reference)


def test_neither_do_the_count_the_form_of_the_seed_or_vectorizing(reference):
    for seed in (np.int64(5), jax.random.key(5), jax.random.PRNGKey(5)):
        assert_same_draws(run(SHIFTED, 9, seed=seed, batch_size=4), reference, 9)
    assert_same_draws(run(jax.jit(SHIFTED), 9, seed=5, vectorize=False), reference, 9)
    other = run(SHIFTED, 23, seed=6, batch_size=4)
    assert not np.isin(other.draws["value"], reference.draws["value"]).any()


def test_one_compilation_serves_all_threads_and_the_ragged_end():
    compiled = []

    def listener(event, duration, **details):
        compiled.extend([event] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        run(lambda key: {"u": jax.random.uniform(key)}, 101, seed=0, batch_size=8)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert len(compiled) == 1


def test_under_jit_new_data_and_a_new_seed_compile_nothing():
    compiled = jax.jit(shifted)
    run(Partial(compiled, np.zeros((2, 2))), 8, seed=0, batch_size=4)
    with compiles_nothing():
        again = run(Partial(compiled, np.full((2, 2), 10.0)), 11, seed=1, batch_size=4)
    assert (again.draws["value"] > 10).all()


def test_new_constants_of_a_jitted_helper_are_seen():
    def replicate(key):
        return {"x": helper(jax.random.uniform(key)).mean()}

    means = []
    for shift in (jnp.zeros(3), jnp.full(3, 99.0)):
        helper = jax.jit(lambda x, shift=shift: x + shift)
        means.append(run(replicate, 8, seed=0).draws["x"].mean())
    assert means[1] - means[0] == pytest.approx(99)


@pytest.mark.parametrize("wrap", [lambda function: function, Partial])
def test_a_changed_global_or_array_is_seen(wrap, monkeypatch):
    offset = np.zeros(2)

    def function(key):
        return {"x": SCALE * jax.random.uniform(key, (2,)) + offset}

    first = run(wrap(function), 4, seed=0).draws["x"]
    offset += 5
    np.testing.assert_allclose(run(wrap(function), 4, seed=0).draws["x"], first + 5)
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    np.testing.assert_allclose(run(wrap(function), 4, seed=0).draws["x"], 3 * first + 5)


def test_a_replicate_may_hold_a_data_frame():
    def replicate(frame, key):
        return {"x": jax.random.uniform(key) + frame["a"].to_numpy().sum()}

    assert (run(Partial(replicate, pd.DataFrame({"a": [1.0, 2.0]})), 2, seed=0).draws["x"] > 3).all()


def test_the_callers_precision_is_followed():
    with jax.enable_x64(False):
        single = run(sample_mean, 400, seed=0).draws["coef"]
    double = run(sample_mean, 400, seed=0).draws["coef"]
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert abs(single.mean() - double.mean()) < 3 * np.sqrt(2 / 30 / 400)


def test_the_batch_lowers_for_cuda():
    program, shared = Design(SHIFTED, jax.random.key(0), current_settings(), vectorize=True).traced
    assert_lowers_for_cuda(jax.vmap(program.run, in_axes=(None, 0)), shared, [np.arange(4, dtype=np.uint32)])


def test_memory_does_not_grow_beyond_the_results():
    def beyond_results(count):
        tracemalloc.start()
        draws = run(sample_mean, count, seed=0, batch_size=64).draws
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - sum(values.nbytes for values in draws.values()) - count  # a byte marks each as done

    run(sample_mean, 128_000, seed=0, batch_size=64)  # compiles, and fills Python's own free lists
    arrays = len(jax.live_arrays())
    assert beyond_results(64_000) < beyond_results(3_200) + 100_000  # a kept batch costs over 1,000 bytes
    assert len(jax.live_arrays()) <= arrays


def test_results_too_large_to_keep_are_refused(monkeypatch):
    monkeypatch.setenv("JAXNET_MEMORY_GB", "0.001")
    with pytest.raises(jn.DataError, match="return summaries"):
        run(sample_mean, 10**5, seed=0, batch_size=64)


def test_replications_that_raise_are_kept_as_failures():
    result = run(unlucky, 30, seed=0, vectorize=False)
    failed = [k for k in range(30) if as_generator(result.key(k)).normal() > 0.67]
    assert failed
    assert result.errors == dict.fromkeys(failed, "ConvergenceError: The first value is too large.")
    assert np.flatnonzero(np.isnan(result.draws["coef"])).tolist() == failed
    assert np.flatnonzero(~result.draws["converged"]).tolist() == failed


def test_a_run_in_which_all_fail_says_why():
    def hopeless(key):
        raise jn.IdentificationError("No variation.")

    with pytest.raises(jn.ConvergenceError, match=r"All 3 replications failed.*No variation"):
        run(hopeless, 3, seed=0, vectorize=False)


def test_a_mistake_in_the_replicate_stops_the_run():
    with pytest.raises(KeyError) as caught:
        run(lambda key: {}["typo"], 3, seed=0, vectorize=False)
    assert caught.value.__notes__ == ["This happened in replication 0."]


def test_an_integer_then_a_fraction_is_not_rounded():
    values = iter([None, 0, 0.5])

    def replicate(key):
        if (value := next(values)) is None:
            raise jn.DataError("No links.")
        return {"x": value}

    np.testing.assert_array_equal(run(replicate, 3, seed=0, vectorize=False).draws["x"], [np.nan, 0, 0.5])


def test_shapes_that_vary_are_refused():
    sizes = iter([2, 1])
    with pytest.raises(jn.FormulaError, match="same names and shapes"):
        run(lambda key: {"x": np.zeros(next(sizes))}, 2, seed=0, vectorize=False)


def test_a_replicate_that_ignores_its_key_gets_a_warning():
    with pytest.warns(jn.JaxnetWarning, match="does not use its key"):
        run(lambda key: {"x": np.random.default_rng().normal()}, 2, seed=0)


def test_the_progress_bar(capsys):
    run(SHIFTED, 23, seed=5, batch_size=4, progress=False)
    assert capsys.readouterr().err == ""
    run(unlucky, 30, seed=0, vectorize=False, progress=True)
    shown = capsys.readouterr().err
    assert "30/30" in shown and "failed=" in shown


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replications": 0}, "replications=0"),
        ({"replications": 2.5}, "replications=2.5"),
        ({"batch_size": 0}, "batch_size=0"),
        ({"seed": None}, "seed=None"),
        ({"seed": jax.random.split(jax.random.key(0), 3)}, "array of 3 keys"),
        ({"seed": jax.random.key(0, impl="rbg")}, "depend on the batch"),
        ({"executor": 4}, "cannot run tasks"),
        ({"replicate": 3}, "Give a function"),
        ({"replicate": unlucky}, "vectorize=False"),
        ({"replicate": lambda key: jnp.zeros(2)}, "must return a dict"),
        ({"replicate": lambda key: {"key": key}}, "'key' is not a number"),
        ({"replicate": lambda key: {"a": "text"}, "vectorize": False}, "'a' is not a number"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jn.FormulaError, match=message):
        run(**{"replicate": sample_mean, "replications": 4, "seed": 0, **changes})
