"""Equality that also asks for the same types, dtypes and order, at every depth."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd


def assert_same(one, other):
    if isinstance(other, Mapping):
        assert_same(list(one.items()), list(other.items()))
        return
    assert type(one) is type(other)
    if dataclasses.is_dataclass(other):
        for field in dataclasses.fields(other):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(other, tuple | list):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    elif isinstance(other, pd.DataFrame):
        assert_same([one.index, one.columns, one.attrs], [other.index, other.columns, other.attrs])
        assert_same([column for _, column in one.items()], [column for _, column in other.items()])
    elif isinstance(other, pd.Series):
        pd.testing.assert_series_equal(one, other, check_exact=True, check_index_type=True)
        assert_same(one.to_numpy(), other.to_numpy())
    elif isinstance(other, pd.Index):
        pd.testing.assert_index_equal(one, other, exact=True)
        assert_same(one.to_numpy(), other.to_numpy())
    elif isinstance(other, np.ndarray) and other.dtype == object:
        assert_same([one.shape, list(one.flat)], [other.shape, list(other.flat)])
    elif isinstance(other, np.ndarray):
        np.testing.assert_array_equal(one, other, strict=True)
    elif isinstance(other, jax.Array | set | frozenset):
        assert one == other
    else:
        assert repr(one) == repr(other)
