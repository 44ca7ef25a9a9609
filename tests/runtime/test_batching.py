import threading
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet.runtime import batching, compiling, limits
from jaxnet.runtime.batching import batched_map, choose_batch_size, completed
from jaxnet.runtime.program import trace
from jaxnet.runtime.settings import chosen_device
from tests.helpers import compiles_nothing


def affine(item, matrix, power):
    return {"value": (matrix @ item["x"]) ** power, "next": item["k"] + 1}


class Noise(eqx.Module):
    scale: jax.Array
    size: int

    def __call__(self, key):
        return self.scale * jax.random.normal(key, (self.size,))


def items(count, seed=0):
    return {"x": np.random.default_rng(seed).normal(size=(count, 3)), "k": np.arange(count)}


@pytest.mark.parametrize(("count", "batch_size"), [(1, None), (37, None), (37, 5), (3, 5)])
def test_matches_numpy(count, batch_size):
    data, matrix = items(count), np.arange(6.0).reshape(2, 3)
    result = batched_map(affine, data, matrix, 2, batch_size=batch_size)
    assert type(result["value"]) is np.ndarray
    np.testing.assert_allclose(result["value"], (data["x"] @ matrix.T) ** 2)
    np.testing.assert_array_equal(result["next"], data["k"] + 1)


def test_new_arrays_and_another_ragged_end_compile_nothing():
    keys = jax.random.split(jax.random.key(0), 21)
    fewer, one, three = keys[:18], np.array(1.0), np.array(3.0)
    first = batched_map(Noise(one, 2), keys, batch_size=8)
    with compiles_nothing():
        second = batched_map(Noise(three, 2), fewer, batch_size=8)
    np.testing.assert_allclose(second, 3 * first[:18])
    np.testing.assert_allclose(first[20], jax.random.normal(keys[20], (2,)))


def test_static_values_that_compare_equal_are_kept_apart():
    kinds = [batched_map(jnp.multiply, np.arange(2), factor).dtype.kind for factor in (1, 1.0)]
    assert kinds == ["i", "f"]


@pytest.mark.parametrize("double", [True, False])
def test_threads_follow_the_callers_precision(double):
    with jax.enable_x64(double):
        result = batched_map(jnp.add, np.full(9, 1e-12), np.array(1.0), batch_size=2)
    assert result.dtype == (np.float64 if double else np.float32)
    assert (result > 1).all() == double


def test_the_batch_shrinks_to_the_memory_budget(monkeypatch):
    def spectrum(x):
        return jnp.linalg.eigvalsh(jnp.outer(x, x))

    program = trace(spectrum, jax.ShapeDtypeStruct((100,), float)).program
    assert 80e3 <= program.item_bytes <= 400e3
    roomy = choose_batch_size(program, 10**6)
    monkeypatch.setenv("JAXNET_MEMORY_GB", "0.002")
    assert choose_batch_size(program, 10**6) < roomy
    np.testing.assert_allclose(batched_map(spectrum, np.ones((64, 100)))[:, -1], 100)
    with pytest.raises(jn.DataError, match="smaller batch_size"):
        batched_map(spectrum, np.ones((4096, 100)), batch_size=4096)  # its results alone are too large


def test_shared_arrays_do_not_count_against_each_item():
    item = jax.ShapeDtypeStruct((4,), float)
    program = trace(lambda x, big: x * jnp.sum(big**2), item, np.ones(10**5)).program
    assert program.item_bytes < 1000


def test_batches_run_side_by_side(monkeypatch):
    monkeypatch.setattr(batching, "threads", lambda: 3)
    meeting, call = threading.Barrier(3, timeout=30), batching.Batch.__call__

    def call_together(self, leaves):
        meeting.wait()
        return call(self, leaves)

    monkeypatch.setattr(batching.Batch, "__call__", call_together)
    np.testing.assert_array_equal(batched_map(jnp.negative, np.arange(12), batch_size=2), -np.arange(12))


def test_only_a_window_of_tasks_is_out_and_an_error_stops_the_rest():
    handed_out = []

    def tasks():
        for task in range(1000):
            handed_out.append(task)
            yield task

    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError):
        for finished, _ in enumerate(completed(pool, lambda task: 1 / (task - 20), tasks(), window=4)):
            assert len(handed_out) <= finished + 4
    assert len(handed_out) <= 24


def test_worker_threads_follow_the_chosen_device():
    with jax.default_device(device := jax.devices()[-1]):
        seen = [found for _, found in batching.in_threads(lambda _: chosen_device(), range(3), 2)]
    assert seen == [device] * 3


def test_a_compiler_option_that_has_gone_takes_no_other_with_it(monkeypatch):
    monkeypatch.setattr(compiling, "_QUICK", {"xla_gone": True, "xla_llvm_disable_expensive_passes": True})
    assert compiling.quick_options.__wrapped__() == {"xla_llvm_disable_expensive_passes": True}


@pytest.mark.parametrize(
    ("line", "files", "expected"),
    [
        ("0::/", {"memory.max": "2000000000"}, 2e9),
        ("0::/job/step", {"job/memory.max": "3000", "job/step/memory.max": "max"}, 3000),
        ("4:cpu:/a\n5:memory:/docker/x", {"memory/memory.limit_in_bytes": "500"}, 500),
        ("0::/", {"memory.max": "max"}, np.inf),
    ],
)
def test_a_containers_memory_limit_is_found(line, files, expected, tmp_path):
    contents = {"proc/self/cgroup": line} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert limits.container_limit(tmp_path) == expected


def test_the_budget_keeps_within_the_container(monkeypatch):
    monkeypatch.delenv("JAXNET_MEMORY_GB", raising=False)
    monkeypatch.setattr(limits, "container_limit", lambda: 4e8)
    assert limits.memory_budget() == 3e8
