"""Programs written against a release keep working, and its checkpoints resume."""

import json
import shutil

import numpy as np
import pytest

from jaxnet import cli
from tests.release.record import CHECKPOINTS, FOLDER, STORED, defaults, interface

RELEASES = sorted(path.parent for path in FOLDER.glob("*/interface.json"))
# A default changes only to correct a wrong result. Each change is listed here, and in docs/upgrading.md.
CHANGED_DEFAULTS = {
    "3805e48": {"games.fit(method='auto')", "games.fit(vcov='auto')", "stability.fit(draws=None)"},
}
_BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The ways in which a call that fitted the `old` arguments could fail on the `new` ones."""
    now, before = {name: rest for name, *rest in new}, {name: rest for name, *rest in old}
    positions = [[name for name, kind, _ in each if kind in _BY_POSITION] for each in (old, new)]
    if positions[1][: len(positions[0])] != positions[0]:
        yield "the order has changed"
    yield from (f"{name} has gone" for name in before if name not in now)
    for name, (kind, optional) in now.items():
        if not optional and not kind.startswith("VAR_") and before.get(name, [kind, True])[1]:
            yield f"{name} is now required"


def test_a_break_is_noticed():
    old = [["a", "POSITIONAL_OR_KEYWORD", False], ["b", "KEYWORD_ONLY", True]]
    assert not list(breaks(old, [*old, ["c", "KEYWORD_ONLY", True]]))
    assert list(breaks(old, [["c", "POSITIONAL_OR_KEYWORD", False], old[0]])) == [
        "the order has changed",
        "b has gone",
        "c is now required",
    ]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_name_and_argument_is_still_there(release):
    released, now = json.loads((release / "interface.json").read_text(encoding="utf-8")), interface()
    assert [name for name in released if name not in now] == []
    found = {name: list(breaks(old, now[name])) for name, old in released.items() if old is not None}
    assert {name: problems for name, problems in found.items() if problems} == {}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_no_default_has_changed_by_accident(release):
    released, now = (
        json.loads((release / "defaults.json").read_text(encoding="utf-8")),
        interface(describe=defaults),
    )
    changed = {
        f"{name}({argument}={now[name].get(argument)})"
        for name, old in released.items()
        for argument, default in old.items()
        if now[name].get(argument) != default
    }
    assert changed == CHANGED_DEFAULTS.get(release.name, set())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.parametrize("command", ["demo", "fit"])
def test_every_flag_is_still_there(release, command, capsys):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    shown = capsys.readouterr().out.replace("]", " ").split()
    flags = json.loads((release / "flags.json").read_text(encoding="utf-8"))[command]
    assert [flag for flag in flags if flag not in shown] == []


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.npz")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_checkpoint_resumes_with_its_draws(path, tmp_path):
    copy = shutil.copy(path, tmp_path)
    resumed = CHECKPOINTS[path.stem](replications=STORED + 2, seed=1, checkpoint=copy)
    with np.load(path) as before, np.load(copy) as after:
        assert len(after["replication"]) == STORED + 2
        for name in (name.removeprefix("draws/") for name in before if name.startswith("draws/")):
            np.testing.assert_array_equal(resumed.draws[name][:STORED], before[f"draws/{name}"])
