"""Coefficients as users give them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxnet.errors import FormulaError, listing, suggestion

Coefficients: TypeAlias = Mapping[str, Any] | pd.Series | Sequence[Any] | ArrayLike


def coefficient_vector(coef: Coefficients, names: Sequence[str]) -> Float[Array, " p"]:
    """A mapping by name, or a sequence in the order of `names`, as a vector. Traceable in the values."""
    if is_named(coef):
        coef = coefficient_changes(coef, names)
        if missing := [name for name in names if name not in coef]:
            raise FormulaError(
                f"The coefficients {listing(missing, most=10)} have no value. Give one for each."
            )
        coef = [coef[name] for name in names]
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(coef))
    vector = jnp.asarray(coef, dtype=float) if traced else np.asarray(coef, dtype=float)
    if vector.shape != (len(names),):
        raise FormulaError(
            f"The model has {len(names)} coefficients, and {vector.size} values were given. "
            f"Give one for each of {listing(names, most=30)}."
        )
    if not traced and not np.isfinite(vector).all():
        wrong = np.asarray(names)[~np.isfinite(vector)]
        raise FormulaError(f"The coefficients {listing(wrong)} are not finite. Give a number for each.")
    return jnp.asarray(vector)


def coefficient_changes(coef: Any, names: Sequence[str]) -> dict[str, Any]:
    """New values by name: of some coefficients from a mapping, of all from a sequence, and of none from None."""
    if coef is None:
        return {}
    if not is_named(coef):
        return dict(zip(names, np.asarray(coefficient_vector(coef, names)), strict=True))
    for name in dict(coef):
        if name not in names:
            raise FormulaError(f"The model has no coefficient {name!r}. {suggestion(name, names)}")
    return dict(coef)


def is_named(coef: Any) -> bool:
    """Whether the values come with their names."""
    return isinstance(coef, Mapping) or (
        isinstance(coef, pd.Series) and not pd.api.types.is_integer_dtype(coef.index)
    )
