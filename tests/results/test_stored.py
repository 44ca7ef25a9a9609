"""Files from earlier releases still open, and no result class changes without a thought for them."""

import importlib
import pkgutil
import zipfile

import numpy as np
import pytest

import jaxnet as jn
from jaxnet.results.storage.encoding import field_names
from jaxnet.results.storage.kinds import KINDS, class_of, kind_of
from tests.results.sameness import assert_same
from tests.results.stored.make import FOLDER, STATISTICS, answer, listed_fields, read

ANSWERS = read("answers.json")
ADVICE = "See 'Adding or changing a result class' in docs/storage.md."


def with_descendants(cls):
    yield cls
    for child in cls.__subclasses__():
        if child.__module__.startswith("jaxnet."):
            yield from with_descendants(child)


@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_result_answers_as_it_did_and_can_be_saved_again(name, tmp_path):
    result = jn.load(FOLDER / name, statistics=STATISTICS)
    for question, expected in ANSWERS[name].items():
        np.testing.assert_allclose(answer(result, question), expected, rtol=1e-6, atol=1e-8, err_msg=question)
    result.save(tmp_path / name)
    again = jn.load(tmp_path / name, statistics=STATISTICS)
    assert_same(again, result)
    assert repr(again) == repr(result)


def test_a_game_opens_without_its_statistic_and_asks_for_it_when_needed():
    name = "games-own-statistic-v1.jaxnet"
    fit = jn.load(FOLDER / name)
    assert fit.statistics == {"popularity": None}
    np.testing.assert_allclose(answer(fit, "tidy"), ANSWERS[name]["tidy"])
    with pytest.raises(jn.FormulaError, match="statistics="):
        fit.predict()


def test_a_stored_posterior_still_simulates_from_its_model_and_waves():
    posterior = jn.load(FOLDER / "meetings-v1.jaxnet")
    after = posterior.waves[1]
    check = posterior.predictive_check(draws=4, seed=0)
    assert check["observed"].iloc[0] == pytest.approx(after.n_links / after.n_pairs)


def test_every_result_class_has_a_name_in_files():
    for module in pkgutil.walk_packages(jn.__path__, "jaxnet."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    results = [*with_descendants(jn.Fit), *with_descendants(jn.Posterior)]
    leaves = [cls for cls in results if len(list(with_descendants(cls))) == 1]  # the others are shared bases
    assert [cls for cls in leaves if kind_of(cls) is None] == [], ADVICE


def test_no_kind_has_gone_or_changed_its_fields():
    now = {kind: set(field_names(class_of(kind))) for kind in KINDS}
    assert now == listed_fields(), ADVICE
    assert [kind_of(class_of(kind)) for kind in KINDS] == list(KINDS)


def test_a_network_has_only_the_fields_that_are_stored():
    stored = {
        "nodes",
        "_links",
        "directed",
        "group",
        "_pairs",
        "notes",
        "dropped",
        "_reports",
        "_impossible",
        "cap",
        "self_pairs",
    }
    assert set(field_names(jn.Network)) == stored, "Add the new field to jaxnet/results/storage/layouts.py."


def test_every_kind_is_in_a_stored_file():
    manifests = ""
    for name in ANSWERS:
        with zipfile.ZipFile(FOLDER / name) as archive:
            manifests += archive.read("manifest.json").decode()
    assert [kind for kind in KINDS if f'{{"{kind}":' not in manifests] == [], ADVICE
