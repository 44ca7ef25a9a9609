"""The real data sets, which are not part of the project. See docs/replications.md for their sources."""

import os
from pathlib import Path

import jaxnet as jn


class NoData(Exception):
    """The folder of real data is absent."""


def folder():
    """The data folder."""
    path = Path(os.environ.get("JAXNET_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not path.is_dir():
        raise NoData(
            f"No real data at {path}: set JAXNET_DATA to the folder that docs/replications.md describes."
        )
    return path


def tables(name):
    """Paths of the edges, nodes and dyads of a data set."""
    return [folder() / name / f"{table}.csv" for table in ("edges", "nodes", "dyads")]


def nyakatoke():
    return jn.read_network(*tables("nyakatoke"), directed=False)


def karnataka(directed):
    """The nine people whose mother tongue is missing get a category of their own."""
    net = jn.read_network(*tables("karnataka"), directed=directed, group="village", unlisted=0)
    return net.assign(mothertongue=net.nodes["mothertongue"].astype("string").fillna("unknown"))


def microfinance():
    return jn.read_network(*tables("microfinance")[:2], directed=False, group="village")
