import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxnet as jn
from jaxnet.montecarlo import run
from jaxnet.montecarlo.checkpoint import FORMAT
from jaxnet.montecarlo.design import Design
from jaxnet.results.storage.archive import read_archive, write_archive
from jaxnet.runtime.random import as_generator
from tests.montecarlo.designs import assert_same_draws, sample_mean, shifted, unlucky

SHIFTED = Partial(shifted, np.float64(0))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.npz"


@pytest.fixture
def computed(monkeypatch):
    """The replications that have been computed. Set `stop_at` to interrupt the run there."""

    class Log(list):
        stop_at = None

    log, compute = Log(), Design.compute

    def logged(self, numbers, **options):
        if log.stop_at in numbers:
            raise KeyboardInterrupt
        log.extend(numbers if isinstance(numbers, range) else [])  # the others confirm the file
        return compute(self, numbers, **options)

    monkeypatch.setattr(Design, "compute", logged)
    return log


def test_an_interrupted_run_resumes_and_repeats_nothing(path, computed):
    expected = run(SHIFTED, 400, seed=1, batch_size=4)
    computed.stop_at = 200
    with pytest.raises(KeyboardInterrupt):
        run(SHIFTED, 400, seed=1, batch_size=4, checkpoint=path)
    with np.load(path) as stored:
        kept = stored["replication"]
        np.testing.assert_array_equal(stored["draws/value"], expected.draws["value"][kept])
    assert 100 < len(kept) < 400

    computed.stop_at = None
    computed.clear()
    assert_same_draws(run(SHIFTED, 400, seed=1, batch_size=7, checkpoint=path), expected)
    assert sorted([*kept, *computed]) == list(range(400))
    assert list(path.parent.iterdir()) == [path]


def test_a_checkpoint_with_gaps_is_filled(path, computed):
    expected = run(SHIFTED, 20, seed=1, batch_size=4, checkpoint=path)
    content, arrays = read_archive(path, FORMAT)
    gaps = [0, 5, 6, 19]
    write_archive(path, FORMAT, content, {name: np.delete(rows, gaps, 0) for name, rows in arrays.items()})
    computed.clear()
    assert_same_draws(run(SHIFTED, 20, seed=1, batch_size=4, checkpoint=path), expected)
    assert sorted(computed) == gaps


def test_more_replications_extend_it_and_fewer_leave_it_whole(path, computed):
    run(SHIFTED, 10, seed=1, batch_size=4, checkpoint=path)
    longer = run(SHIFTED, 25, seed=1, batch_size=4, checkpoint=path)
    before = path.read_bytes()
    assert_same_draws(run(SHIFTED, 6, seed=1, checkpoint=path), longer, 6)
    assert sorted(computed) == list(range(25))
    assert path.read_bytes() == before
    assert_same_draws(longer, run(SHIFTED, 25, seed=1, batch_size=4))


def test_failures_are_resumed_too(path):
    assert run(unlucky, 15, seed=0, vectorize=False, checkpoint=path).errors
    resumed = run(unlucky, 30, seed=0, vectorize=False, checkpoint=path)
    expected = run(unlucky, 30, seed=0, vectorize=False)
    assert_same_draws(resumed, expected)
    assert resumed.errors == expected.errors


@pytest.mark.parametrize(
    ("changes", "double", "message"),
    [
        ({"seed": 2}, True, "another seed, 1"),
        ({"replicate": Partial(shifted, np.float64(1e-6))}, True, "another design"),
        ({"replicate": sample_mean}, True, "another design"),
        ({"vectorize": False}, True, "its vectorize is True"),
        ({}, False, "its precision is float64, and this run's is float32"),
    ],
)
def test_another_seed_or_design_is_refused_and_the_file_untouched(path, changes, double, message):
    options = {"replicate": SHIFTED, "replications": 8, "seed": 1, "batch_size": 4, "checkpoint": path}
    run(**options)
    before = (path.read_bytes(), path.stat().st_mtime_ns)
    with jax.enable_x64(double), pytest.raises(jn.DataError, match=message):
        run(**{**options, "replications": 12, **changes})
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before
    assert list(path.parent.iterdir()) == [path]


def test_a_change_in_a_file_that_the_replicate_reads_is_noticed(path, tmp_path):
    source = tmp_path / "centre.txt"

    def replicate(key):
        return {"x": as_generator(key).normal(float(source.read_text()))}

    source.write_text("1.0")
    run(replicate, 3, seed=0, vectorize=False, checkpoint=path)
    run(replicate, 4, seed=0, vectorize=False, checkpoint=path)
    before = path.read_bytes()
    source.write_text("1.5")
    with pytest.raises(jn.DataError, match=r"replication \d now gives another 'x'"):
        run(replicate, 6, seed=0, vectorize=False, checkpoint=path)
    assert path.read_bytes() == before


def test_a_checkpoint_of_version_1_resumes(path, computed):
    shutil.copy(Path(__file__).with_name("checkpoint-version-1.npz"), path)
    resumed = run(SHIFTED, 12, seed=1, batch_size=4, checkpoint=path)
    assert sorted(computed) == [8, 9, 10, 11]
    assert_same_draws(resumed, run(SHIFTED, 12, seed=1, batch_size=4))


def test_other_files_are_never_overwritten(path):
    run(SHIFTED, 8, seed=1, batch_size=4, checkpoint=path)
    for content, message in [(path.read_bytes()[:-40], "damaged"), (b"id,age\n1,30\n", "not a jaxnet")]:
        path.write_bytes(content)
        with pytest.raises(jn.DataError, match=message):
            run(SHIFTED, 8, seed=1, checkpoint=path)
        assert path.read_bytes() == content


def test_a_missing_folder_is_refused_before_any_work(tmp_path, computed):
    with pytest.raises(jn.DataError, match="Cannot write"):
        run(SHIFTED, 8, seed=1, checkpoint=tmp_path / "absent" / "study.npz")
    assert computed == []


DESIGNS = {
    "constant": "f = lambda key: {'x': u(key) + VALUE}",
    "rare event": "f = lambda key: {'x': u(key) * (u(key) > 0.99) * VALUE}",
    "tiny units": "f = lambda key: {'x': u(key) * VALUE * 1e-20}",
    "output name": "f = lambda key: {'xVALUE': u(key)}",
    "one cell": "a = np.zeros(5000); a[2500] = VALUE\nf = lambda key: {'x': u(key) * a}",
    "jitted helper": "a = np.full(3, VALUE); g = jax.jit(lambda x: x * a)\nf = lambda key: {'x': g(u(key))}",
}


@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.parametrize("name", DESIGNS)
def test_a_checkpoint_follows_what_the_replicate_does_and_not_how_it_is_written(name, vectorize, path):
    def resume(source, replications):
        namespace = {"jax": jax, "np": np, "u": jax.random.uniform}
        exec(source, namespace)
        return run(namespace["f"], replications, seed=0, vectorize=vectorize, checkpoint=path)

    first = DESIGNS[name].replace("VALUE", "1")
    resume(first, 200)
    assert resume(f"{first}\ninner = f\nf = lambda key: dict(inner(key))", 201).replications == 201
    with pytest.raises(jn.DataError, match="another design"):
        resume(DESIGNS[name].replace("VALUE", "2"), 202)


def test_the_second_of_two_runs_on_one_new_file_is_refused(tmp_path):
    def slower(key):
        if not path.exists():
            jn.montecarlo.run(lambda key: {"x": 1.0}, 5, seed=0, vectorize=False, checkpoint=path)
        return {"x": 2.0}

    path = tmp_path / "run.npz"
    with pytest.raises(jn.DataError, match="another run"):
        jn.montecarlo.run(slower, 3, seed=0, vectorize=False, checkpoint=path)
    assert np.load(path)["draws/x"].tolist() == [1.0] * 5


def test_a_failed_write_loses_no_replication(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr("jaxnet.montecarlo.checkpoint.write_archive", full)
    with pytest.warns(jn.JaxnetWarning, match="No space left"):
        run = jn.montecarlo.run(
            lambda key: {"x": 1.0}, 4, seed=0, vectorize=False, checkpoint=tmp_path / "run.npz"
        )
    assert run.draws["x"].tolist() == [1.0] * 4
