"""A simulated school system like that of Alvarez, Pinto and Ponczek."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxnet.errors import FormulaError, check_choice, check_count
from jaxnet.meetings import Model
from jaxnet.network import Network, read_network
from jaxnet.runtime.random import Seed, as_generator

# The effect of distance in each trait on meetings, and on direct, mutual and indirect links.
_EFFECTS = {
    "gender": (-0.5, -1.5, -0.3, -0.2),
    "skill": (0.0, -2.0, 0.5, -0.3),
    "age": (0.1, -0.1, 0.1, 0.0),
    "conscientiousness": (0.1, -0.5, 0.5, -0.1),
    "neuroticism": (0.0, -0.3, 0.3, -0.1),
}
_INTERCEPTS = {"direct": -0.3, "mutual": 1.5, "indirect": 0.25}
_FRIENDS_MEET, _LIST_DISTANCE = 0.7, -0.1
_CLASSES_IN_SCHOOL = 5


@dataclass(frozen=True, eq=False)
class School:
    """Two waves of friendships, the model that made the second from the first, and its true values."""

    before: Network
    after: Network
    model: Model
    coef: pd.Series
    rounds: int


def school(
    classes: int = 161,
    *,
    class_size: int = 10,
    rounds: int = 76,
    traits: int = 5,
    closure: float = 0.0,
    missing: float = 0.0,
    seed: Seed,
) -> School:
    """Classes of pupils whose friendships are seen twice. The defaults give the paper's size.

    Pupils have `school`, `classroom`, a `position` in the class list, and five traits whose distances match
    the paper's Table 8 in scale: `gender`, `skill`, `age`, `conscientiousness` and `neuroticism`. Distances
    in the first `traits` of them enter all four formulas, which gives 5 + 4 `traits` coefficients. Distance
    in the class list affects only the meetings of those who are not friends. Class sizes range from 0.6 to
    1.4 times `class_size`. The first wave grows from an empty network, for three rounds a pair.
    `closure` is the worth of a transitive triplet; unless it is zero, it is one more coefficient. Each pupil
    misses the first survey with the chance `missing`, so that `before` does not show whom they named.
    """
    check_count("classes", classes)
    check_count("class_size", class_size, 3)
    check_count("rounds", rounds, 0)
    check_choice("traits", traits, range(len(_EFFECTS) + 1))
    if not 0 <= missing < 1:
        raise FormulaError(f"missing={missing!r} is not a share of the pupils. For a quarter give 0.25.")
    rng = as_generator(seed)
    reach = int(0.4 * class_size)
    sizes = class_size + rng.integers(-reach, reach + 1, classes)
    empty = read_network(
        pd.DataFrame({"source": [], "target": []}), _pupils(sizes, rng), directed=True, group="classroom"
    )

    distances = {f"absdiff({trait})": effects for trait, effects in list(_EFFECTS.items())[:traits]}
    meeting = {"linked()": _FRIENDS_MEET, "unlinked():absdiff(position)": _LIST_DISTANCE}
    tastes = " + ".join(distances) or "1"
    model = Model(
        meeting=" + ".join([*distances, *meeting]),
        direct=tastes,
        mutual=tastes,
        indirect=tastes,
        closure="1" if closure else "0",
    )
    values = {f"meeting.{term}": value for term, value in meeting.items()}
    values |= {f"{block}.Intercept": value for block, value in _INTERCEPTS.items()}
    values["closure.Intercept"] = closure
    for term, effects in distances.items():
        values |= {
            f"{block}.{term}": value for block, value in zip(["meeting", *_INTERCEPTS], effects, strict=True)
        }
    coef = pd.Series(values, name="truth")[model.names(empty)]

    first, second = (int(each) for each in rng.integers(2**63, size=2))
    before = model.simulate(empty, coef, rounds=dict(enumerate(3 * sizes * (sizes - 1))), seed=first)
    after = model.simulate(before, coef, rounds=rounds, seed=second)
    if missing:
        before = before.mark_surveyed(rng.random(before.n_nodes) >= missing)
    return School(before, after, model, coef, rounds)


def _pupils(sizes: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    count, classroom = sizes.sum(), np.repeat(np.arange(len(sizes)), sizes)
    columns = {
        "id": np.arange(count),
        "school": classroom // _CLASSES_IN_SCHOOL,
        "classroom": classroom,
        "position": np.concatenate([rng.permutation(size) + 1 for size in sizes]),
        "gender": rng.integers(0, 2, count),
        "skill": rng.normal(0, 0.09, count),
        "age": rng.normal(10, 0.75, count),
        "conscientiousness": rng.normal(0, 0.5, count),
        "neuroticism": rng.normal(0, 0.6, count),
    }
    return pd.DataFrame(columns)
