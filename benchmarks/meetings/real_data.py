"""The exact posterior, with the rounds inferred, on three school studies."""

import warnings

import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from jaxnet.meetings import Model, Sampling
from tests import data


def cases() -> dict[str, tuple[Model, list[jn.Network]]]:
    def waves(name: str, count: int, **options: str) -> list[jn.Network]:
        folder = data.folder() / name
        edges = [folder / f"edges_{wave}.csv" for wave in range(1, count + 1)]
        return [jn.read_network(each, folder / "nodes.csv", directed=True, **options) for each in edges]

    dyads, nodes = (pd.read_csv(data.folder() / "knecht" / f"{table}.csv") for table in ("dyads", "nodes"))
    pairs = dyads[["source", "target", "same_primary"]]
    return {
        "s50": (Model(meeting="linked() + absdiff(smoking_1)", direct="absdiff(alcohol_1)"), waves("s50", 3)),
        "Baerveldt": (
            Model(meeting="linked() + absdiff(delinquency_1)", direct="same(sex)"),
            waves("baerveldt", 2, group="school"),
        ),
        "Knecht": (
            Model(meeting="linked() + unlinked():same_primary", direct="same(sex)"),
            [
                jn.read_network(dyads, nodes, pairs, directed=True, link=f"link_{wave}")
                for wave in range(1, 5)
            ],
        ),
    }


@study("meetings-real-data", "accuracy")
def real_data(quick: bool) -> pd.DataFrame:
    rows, options = [], Sampling(chains=1, warmup=15, draws=10) if quick else Sampling(warmup=150, draws=350)
    for name, (model, (before, *after)) in list(cases().items())[: 1 if quick else None]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jn.JaxnetWarning)
            result = jn.meetings.fit(model, before, after, options=options, seed=0, progress=False)
        table, check = result.tidy(auxiliary=True), result.predictive_check(seed=0)
        print(result, check, sep="\n\n", flush=True)
        rounds = table.filter(regex=r"^rounds($|\[)", axis="index")["estimate"]
        rows.append(
            {
                "data": name,
                "waves": 1 + len(after),
                "rounds a pair": float(rounds.mean() * result.details["Networks"] / before.n_pairs),
                "worst R-hat": table["r_hat"].max(),
                "least ESS": round(table["ess"].min()),
                "warned as weakly identified": ", ".join(
                    f"`{term}`" for term in table.index[table["r_hat"] >= 1.05]
                ),
                "changes": check.loc["changes", "observed"],
                "fitted": check.loc["changes", "predicted"],
            }
        )
    return pd.DataFrame(rows)
