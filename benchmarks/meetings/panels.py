"""The real school panels, each with a model without closure, for tests and benchmarks."""

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from jaxnet.meetings import Model

MODELS = {
    "Coleman": Model(meeting="linked()"),
    "s50": Model(meeting="linked() + absdiff(smoking_1)", direct="absdiff(alcohol_1)"),
    "Baerveldt": Model(meeting="linked() + absdiff(delinquency_1)", direct="same(sex)"),
    "Knecht": Model(meeting="linked() + unlinked():same_primary", direct="same(sex)"),
    "Glasgow": Model(meeting="linked()", direct="same(sex)"),
}


def read(name):
    """The model, the waves, and further arguments of `fit`."""
    folder = data.folder() / name.lower()
    nodes = pd.read_csv(folder / "nodes.csv")
    if name == "Knecht":
        dyads = pd.read_csv(folder / "dyads.csv")
        pairs = dyads[["source", "target", "same_primary"]]
        waves = [jn.read_network(dyads, nodes, pairs, directed=True, link=f"link_{k}") for k in range(1, 5)]
    elif name == "Glasgow":
        codes = [pd.read_csv(file, index_col=0) for file in sorted(folder.glob("wave_*.csv"))]
        links = [
            each.isin([1, 2]).astype(float).mask(each.isna() & ~np.eye(160, dtype=bool)) for each in codes
        ]
        waves = [jn.Network.from_adjacency(each, nodes, directed=True) for each in links]
        return MODELS[name], waves, {"present": ["present_1", "present_2", "present_3"]}
    else:
        options = {"group": "school"} if name == "Baerveldt" else {}
        waves = [
            jn.read_network(file, nodes, directed=True, **options)
            for file in sorted(folder.glob("edges_*.csv"))
        ]
    return MODELS[name], waves, {}
