"""The same draws on other devices, in other processes, and after a process has died."""

import functools
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxnet as jn
from jaxnet.montecarlo import run
from tests.montecarlo.designs import assert_same_draws, fatal, shifted, unlucky

ROOT = Path(__file__).parents[2]
SHIFTED = Partial(shifted, np.float64(0))


@pytest.fixture(scope="module")
def undisturbed():
    return run(SHIFTED, 200, seed=3, batch_size=8)


@pytest.fixture
def marker(tmp_path):
    (tmp_path / "alive").touch()
    return tmp_path / "alive"


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def python(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    environment = os.environ | {"JAX_ENABLE_X64": "1"} | environment
    return subprocess.run(command, cwd=ROOT, env=environment, timeout=600).returncode


@pytest.mark.slow
@pytest.mark.in_ci
def test_sharding_over_four_devices_changes_nothing(undisturbed, tmp_path):
    script = """
import sys, jax, numpy as np, jaxnet as jn
from jaxnet.runtime import batching
from tests.montecarlo.designs import shifted, solved
replicate = jax.tree_util.Partial(shifted, np.float64(0))
pieces, put = set(), jax.device_put
def spy(values, where=None):
    placed = put(values, where)
    pieces.update((len(leaf.devices()), leaf.is_fully_replicated) for leaf in jax.tree.leaves(placed))
    return placed
jax.device_put = spy
draws = jn.montecarlo.run(replicate, 200, seed=3, batch_size=14).draws
assert (4, False) in pieces
keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(3), np.arange(21))
np.testing.assert_array_equal(batching.batched_map(replicate, keys)["value"], draws["value"][:21])
with jax.default_device(jax.devices()[2]):
    pieces.clear()
    alone = jn.montecarlo.run(replicate, 9, seed=3).draws
    assert (4, False) not in pieces
np.testing.assert_array_equal(alone["value"], draws["value"][:9])
np.savez(sys.argv[1], **draws)
sharded = jn.montecarlo.run(solved, 128, seed=0, batch_size=32).draws
with jax.default_device(jax.devices()[0]):  # one thread for each core, which would deadlock on whole stacks
    alone = jn.montecarlo.run(solved, 128, seed=0, batch_size=16).draws
for name in alone:
    np.testing.assert_allclose(sharded[name], alone[name], rtol=1e-12)
"""
    assert python(script, tmp_path / "draws.npz", JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu") == 0
    with np.load(tmp_path / "draws.npz") as sharded:
        for name, values in undisturbed.draws.items():
            np.testing.assert_array_equal(sharded[name], values, strict=True)


def test_a_run_killed_midway_resumes_in_another_process(undisturbed, marker, tmp_path):
    script = """
import functools, sys, jaxnet as jn
from tests.montecarlo.designs import fatal, unlucky
jn.montecarlo.run(unlucky, 5, seed=3, vectorize=False, checkpoint=sys.argv[4])
replicate = functools.partial(fatal, sys.argv[1], float(sys.argv[2]))
jn.montecarlo.run(replicate, 200, seed=3, batch_size=2, checkpoint=sys.argv[3])
"""
    trigger = float(undisturbed.draws["value"][190, 0, 0])
    traced, untraced = tmp_path / "traced.npz", tmp_path / "untraced.npz"
    assert python(script, marker, trigger, traced, untraced) != 0
    assert not marker.exists()
    with np.load(traced) as stored:
        assert 0 < len(stored["replication"]) < 200
    replicate = functools.partial(fatal, str(marker), trigger)
    assert_same_draws(run(replicate, 200, seed=3, batch_size=8, checkpoint=traced), undisturbed)
    resumed = run(unlucky, 9, seed=3, vectorize=False, checkpoint=untraced)
    assert_same_draws(resumed, run(unlucky, 9, seed=3, vectorize=False))


@pytest.mark.parametrize("vectorize", [True, False])
def test_a_thread_pool_gets_the_callers_precision(vectorize):
    replicate = jax.jit(SHIFTED)
    with jax.enable_x64(False), ThreadPoolExecutor(3) as pool:
        pooled = run(replicate, 20, seed=3, batch_size=8, executor=pool, vectorize=vectorize)
        assert pooled.draws["value"].dtype == np.float32
        assert_same_draws(pooled, run(replicate, 20, seed=3, batch_size=8))


def test_a_process_pool_takes_a_lambda_and_keeps_failures(undisturbed, monkeypatch):
    monkeypatch.setattr("jaxnet.montecarlo.runner.MOST_TASKS", 7)  # so that a task holds several batches
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_same_draws(run(lambda key: SHIFTED(key), 200, seed=3, executor=pool), undisturbed)
        there = run(unlucky, 60, seed=3, vectorize=False, executor=pool)
        lock = threading.Lock()
        with pytest.raises(jn.FormulaError, match="cannot be sent"):
            run(lambda key: {"x": lock.locked()}, 2, seed=0, vectorize=False, executor=pool)
    here = run(unlucky, 60, seed=3, vectorize=False)
    assert_same_draws(there, here)
    assert there.errors == here.errors


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_a_forking_pool_is_refused_before_it_can_hang():
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(jn.FormulaError, match="spawn"):
        run(SHIFTED, 4, seed=0, executor=pool)


def test_dask_workers_keep_float64_data_and_compile_once(client):
    def misses():
        from jaxnet.runtime.batching import _compile

        return _compile.cache_info().misses

    replicate = Partial(shifted, jax.numpy.array(1 + 1e-12))
    expected = run(replicate, 200, seed=3, batch_size=8)
    before = client.run(misses)
    for executor in (client, client.get_executor()):
        assert_same_draws(run(replicate, 200, seed=3, batch_size=8, executor=executor), expected)
    assert max(count - before[worker] for worker, count in client.run(misses).items()) == 2  # once a run


def test_a_run_that_loses_a_dask_worker_finishes_with_the_same_draws(client, undisturbed, marker, tmp_path):
    workers = set(client.run(os.getpid).values())
    replicate = functools.partial(fatal, str(marker), float(undisturbed.draws["value"][100, 0, 0]))
    result = run(replicate, 200, seed=3, batch_size=8, executor=client, checkpoint=tmp_path / "study.npz")
    assert len(workers - set(client.run(os.getpid).values())) == 1
    assert_same_draws(result, undisturbed)
