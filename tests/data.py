"""The real data sets, for tests: without them a test skips, or fails under CI."""

import functools
import os

import pytest

from benchmarks import data


def _or_skip(read):
    @functools.wraps(read)
    def guarded(*arguments, **options):
        try:
            return read(*arguments, **options)
        except data.NoData as absent:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(str(absent))

    return guarded


def __getattr__(name):
    if name.startswith("_"):
        raise AttributeError(name)
    return _or_skip(getattr(data, name))
