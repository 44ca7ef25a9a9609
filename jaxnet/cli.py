"""The command line: `jaxnet demo` and `jaxnet fit`."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

import jaxnet as jn


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A failure prints its cause and remedy, with no traceback, and returns 1."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jn.JaxnetWarning)  # the summary prints each one as a note
            if not options.no_cache:
                jn.keep_compiled_code()
            print(options.command(options))
    except (jn.JaxnetError, OSError) as error:
        print(f"jaxnet: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxnet: interrupted", file=sys.stderr, flush=True)
        os._exit(130)  # an ordinary exit would wait for the compiled code that is still running
    return 0


def _demo(options: argparse.Namespace) -> str:
    data = jn.datasets.link_game(options.nodes, rule=options.rule, seed=options.seed)
    fit = jn.games.fit(data.formula, data.network, rule=options.rule)
    table = fit.tidy()[["estimate", "se", "lower", "upper"]].rename_axis(index=None)
    table.insert(0, "truth", data.coef)
    return (
        f"Simulated a {options.rule} link game in which people value their partners' connections:\n"
        f"{data.network}\n\n{fit.title}, with 95% intervals:\n{table.to_string(float_format='{:.3f}'.format)}"
    )


def _fit(options: argparse.Namespace) -> str:
    def file(path: str | None) -> "jn.File | None":
        return None if path is None else jn.File(path, encoding=options.encoding, decimal=options.decimal)

    net = jn.read_network(
        jn.File(options.edges, encoding=options.encoding, decimal=options.decimal),
        file(options.nodes),
        file(options.dyads),
        directed=options.rule == "directed",
        group=options.group,
        link=options.link,
        unlisted=options.unlisted,
        reports=options.reports,
        outsiders=options.outsiders,
        id=options.id,
        source=options.source,
        target=options.target,
    )
    if options.drop_missing:
        net = net.drop_missing(*_names(options.drop_missing))
    fit = jn.games.fit(
        options.formula,
        net,
        rule=options.rule,
        types=None if options.types is None else _names(options.types),
        method=options.method,
        vcov=options.vcov,
        cluster=options.cluster or False,
        group_effects=options.group_effects,
        instruments=options.instruments,
        shocks=options.shocks,
        first_stage=options.first_stage,
        smoothing=jn.games.Smoothing(options.smoothing, scheme=options.scheme),
    )
    if options.save:
        fit.save(options.save)
    return fit.summary()


def _names(words: Sequence[str]) -> list[str]:
    return [name.strip() for word in words for name in word.split(",") if name.strip()]


def _number_or_text(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word


def _parser() -> argparse.ArgumentParser:
    rules = ["directed", "bilateral", "unilateral"]
    parser = argparse.ArgumentParser(prog="jaxnet", description="Estimate why links form in a network.")
    parser.add_argument("--version", action="version", version=f"jaxnet {jn.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{demo,fit}")

    demo = commands.add_parser("demo", help="simulate a link game, estimate it, and show the truth beside it")
    demo.add_argument("--nodes", type=int, default=2000, help="the number of nodes (default: 2000)")
    demo.add_argument(
        "--rule", choices=rules, default="bilateral", help="how proposals become links (default: bilateral)"
    )
    demo.add_argument("--seed", type=int, default=0, help="picks the simulated network (default: 0)")
    demo.set_defaults(command=_demo)

    example = 'jaxnet fit "same(religion) + alter_degree()" edges.csv --nodes nodes.csv --rule bilateral'
    fit = commands.add_parser(
        "fit", help="estimate a link game from your files", epilog=f"example: {example}"
    )
    fit.add_argument("formula", help="the terms of the model, in quotes")
    fit.add_argument("edges", help="a file with one row for each link")
    fit.set_defaults(command=_fit)

    data = fit.add_argument_group("data")
    data.add_argument("--nodes", metavar="FILE", help="one row for each node: its id and attributes")
    data.add_argument("--dyads", metavar="FILE", help="pair covariates")
    data.add_argument("--group", metavar="COLUMN", help="splits the nodes into separate networks")
    data.add_argument("--link", metavar="COLUMN", help="holds 1, 0, or blank for unobserved")
    data.add_argument("--unlisted", metavar="VALUE", type=_number_or_text, help="for pairs not in the dyads")
    data.add_argument(
        "--reports", choices=["either", "both", "half"], default="either", help="who must report a link"
    )
    data.add_argument(
        "--outsiders", choices=["error", "drop"], default="error", help="links to unknown nodes"
    )
    data.add_argument("--drop-missing", nargs="+", metavar="COLUMN", help="leave out nodes that lack these")
    for name in ("id", "source", "target"):
        data.add_argument(f"--{name}", metavar="COLUMN", default=name, help=f"another name for {name}")
    data.add_argument("--encoding", help="of text files, where it cannot be detected")
    data.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, likewise")

    model = fit.add_argument_group("model")
    model.add_argument("--rule", choices=rules, required=True, help="how proposals become links")
    model.add_argument(
        "--types", nargs="+", metavar="COLUMN", help="first-stage cells (default: the formula's)"
    )
    model.add_argument(
        "--method",
        choices=["auto", "instrumented", "two-step", "npl", "nested"],
        default="auto",
        help="the estimator (default: instrumented, with any term that is not identified held at zero)",
    )
    model.add_argument(
        "--vcov",
        choices=["auto", "robust", "exact", "published", "naive"],
        default="auto",
        help="the standard errors (default: robust to sociability, and exact for two-step)",
    )
    model.add_argument(
        "--cluster", metavar="COLUMN", help="cluster the errors on a column that joins whole groups"
    )
    model.add_argument("--group-effects", action="store_true", help="give each group an intercept of its own")
    model.add_argument(
        "--instruments",
        nargs="+",
        metavar="TERM",
        help="the terms on which network effects may rest (default: all)",
    )
    model.add_argument(
        "--shocks",
        choices=["normal", "logistic"],
        default="normal",
        help="their distribution (default: normal)",
    )
    model.add_argument(
        "--first-stage",
        choices=["average", "plug-in"],
        help="how beliefs are estimated (default: average, if every link is observed)",
    )
    model.add_argument(
        "--smoothing", metavar="WEIGHT", type=_number_or_text, default=0.0, help="0 to 1, or cv"
    )
    model.add_argument(
        "--scheme", choices=["leung", "comola-dekel"], default="leung", help="of the smoothing"
    )
    fit.add_argument("--save", metavar="FILE", help="also store the fit, for jaxnet.load")
    for command in (demo, fit):
        command.add_argument(
            "--no-cache", action="store_true", help="do not keep compiled code in the user's cache folder"
        )
    return parser
