"""How pandas objects and networks come apart into simpler values, and go together again.

The names of the layouts and of their parts are in users' files, and so never change. They follow the public
face of each object, not its private fields.
"""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxnet.network.data import Links, PairTable, restore
from jaxnet.network.dropped import Dropped
from jaxnet.network.network import Network
from jaxnet.network.pairs import pair_keys, split_keys
from jaxnet.network.periods import NetworkPanel
from jaxnet.results.storage.scalars import read_zone, write_zone


class Layout(NamedTuple):
    """`join(**split(value))` is the value again. `split` raises TypeError at what it cannot keep."""

    type: Any
    split: Callable[[Any], dict[str, Any]]
    join: Callable[..., Any]


def _values(column: pd.Series | pd.Index) -> Any:
    """A NumPy array, or one of pandas' own arrays where NumPy lacks the dtype."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _split_frame(frame: pd.DataFrame) -> dict:
    values = [_values(column) for _, column in frame.items()]
    return {"index": frame.index, "columns": frame.columns, "values": values, "attrs": frame.attrs}


def _join_frame(index: pd.Index, columns: pd.Index, values: list, attrs: dict) -> pd.DataFrame:
    # By position, since labels may repeat, and with each dtype stated, lest pandas infer another.
    series = {position: pd.Series(each, dtype=each.dtype) for position, each in enumerate(values)}
    frame = pd.DataFrame(series) if series else pd.DataFrame(index=index)
    frame.index, frame.columns, frame.attrs = index, columns, attrs
    return frame


def _split_text(text: Any) -> dict:
    return {
        "items": text.to_numpy(object, na_value=None).tolist(),
        "missing": text.dtype.na_value,
        "storage": text.dtype.storage,
    }


def _join_text(items: list, missing: Any, storage: str) -> Any:
    storage = storage if importlib.util.find_spec("pyarrow") else "python"
    if missing is pd.NA:
        return pd.array(items, dtype=pd.StringDtype(storage))
    if int(pd.__version__.partition(".")[0]) < 3:  # where plain text is held as objects
        return np.array([missing if item is None else item for item in items], dtype=object)
    return pd.array(items, dtype=pd.StringDtype(storage, na_value=missing))


def _split_nullable(array: Any) -> dict:
    kind = array.dtype.numpy_dtype
    return {"values": array.to_numpy(kind, na_value=kind.type(0)), "missing": array.isna()}


def _join_nullable(values: np.ndarray, missing: np.ndarray) -> Any:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def _split_arrow(array: Any) -> dict:
    import pyarrow

    table, sink = (
        pyarrow.table({"values": pyarrow.chunked_array(array.__arrow_array__())}),
        pyarrow.BufferOutputStream(),
    )
    with pyarrow.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return {"stream": np.frombuffer(sink.getvalue(), np.uint8)}


def _join_arrow(stream: np.ndarray) -> Any:
    import pyarrow

    values = pyarrow.ipc.open_stream(stream.tobytes()).read_all()["values"]
    values.validate(full=True)
    return pd.arrays.ArrowExtensionArray(values)


def _split_network(net: Network) -> dict:
    """The tables `nodes`, `edges` and `dyads`, with each end of a pair as its row in `nodes`."""
    source, target = split_keys(net.pair_table.keys)
    return {
        "nodes": net.nodes,
        "edges": {"source": net.links.source, "target": net.links.target, "link": net.links.value},
        "dyads": {"source": source, "target": target, "covariates": net.pair_table.values},
        "unlisted": net.pair_table.unlisted,
        "directed": net.directed,
        "group": net.group,
        "reports": net.reports,
        "notes": net.notes,
        "dropped": {"nodes": net.dropped.nodes, "links": net.dropped.links},
        **({"impossible": net.impossible_keys} if len(net.impossible_keys) else {}),
        **({"cap": net.cap} if net.cap else {}),
        **({} if net.self_pairs is None else {"self_pairs": net.self_pairs}),
    }


def _join_network(
    nodes: pd.DataFrame, edges: dict, dyads: dict, unlisted: dict, reports: str, dropped: dict, **public: Any
) -> Network:
    ends = [table[end] for table in (edges, dyads) for end in ("source", "target")]
    if any(((rows < 0) | (rows >= len(nodes))).any() for rows in ends):
        raise ValueError("a pair names a node that the network lacks")
    links = Links(edges["source"], edges["target"], edges["link"])
    pairs = PairTable(pair_keys(dyads["source"], dyads["target"]), dyads["covariates"], unlisted)
    return restore(Network, nodes, links, pairs, reports, dropped=Dropped(**dropped), **public)


# The first layout whose type fits is used, so a subclass comes before its parent.
LAYOUTS = {
    "Network": Layout(Network, _split_network, _join_network),
    "NetworkPanel": Layout(
        NetworkPanel, lambda panel: {"waves": panel.waves, "period": panel.period}, NetworkPanel
    ),
    "DataFrame": Layout(pd.DataFrame, _split_frame, _join_frame),
    "Series": Layout(
        pd.Series,
        lambda series: {"values": _values(series), "index": series.index, "name": series.name},
        lambda values, index, name: pd.Series(values, index=index, name=name, dtype=values.dtype),
    ),
    "RangeIndex": Layout(
        pd.RangeIndex,
        lambda index: {"range": range(index.start, index.stop, index.step), "name": index.name},
        lambda range, name: pd.RangeIndex(range, name=name),
    ),
    "MultiIndex": Layout(
        pd.MultiIndex,
        lambda index: {"levels": list(index.levels), "codes": list(index.codes), "names": list(index.names)},
        pd.MultiIndex,
    ),
    "Index": Layout(
        pd.Index,
        lambda index: {"values": _values(index), "name": index.name},
        lambda values, name: pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False),
    ),
    "Interval": Layout(
        pd.Interval, lambda each: {"left": each.left, "right": each.right, "closed": each.closed}, pd.Interval
    ),
    "categorical": Layout(
        pd.Categorical,
        lambda array: {"codes": array.codes, "categories": array.categories, "ordered": array.ordered},
        pd.Categorical.from_codes,
    ),
    "text": Layout((pd.arrays.StringArray, pd.arrays.ArrowStringArray), _split_text, _join_text),
    "nullable": Layout(
        (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray),
        _split_nullable,
        _join_nullable,
    ),
    "arrow": Layout(pd.arrays.ArrowExtensionArray, _split_arrow, _join_arrow),
    "intervals": Layout(
        pd.arrays.IntervalArray,
        lambda array: {"left": array.left, "right": array.right, "closed": array.closed},
        pd.arrays.IntervalArray.from_arrays,
    ),
    "periods": Layout(
        pd.arrays.PeriodArray,
        lambda array: {"ordinals": array.asi8, "frequency": array.freqstr},
        lambda ordinals, frequency: pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(frequency)),
    ),
    "zoned times": Layout(
        pd.arrays.DatetimeArray,
        lambda array: {"utc": np.asarray(array.tz_convert(None)), "zone": write_zone(array.tz)},
        lambda utc, zone: pd.array(utc).tz_localize("UTC").tz_convert(read_zone(zone)),
    ),
    "sparse": Layout(
        pd.arrays.SparseArray,
        lambda array: {"data": array.to_dense(), "fill_value": array.fill_value},
        pd.arrays.SparseArray,
    ),
    "key": Layout(
        jax.Array,  # any other JAX array has become a NumPy array by now
        lambda key: {"words": jax.random.key_data(key), "generator": str(jax.random.key_impl(key))},
        lambda words, generator: jax.random.wrap_key_data(jax.device_put(words), impl=generator),
    ),
}
