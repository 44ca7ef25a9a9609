"""Run the studies on the devices present, each in a process of its own."""

import argparse
import importlib
import pkgutil
import subprocess
import sys

import benchmarks
from benchmarks.data import NoData
from benchmarks.measure import STUDIES, clock
from benchmarks.report import ROOT, markdown, record


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="studies, or the start of their names; by default all")
    setting = parser.add_mutually_exclusive_group()
    setting.add_argument(
        "--quick", action="store_true", help="small sizes, JSON in build/benchmarks (default)"
    )
    setting.add_argument(
        "--full", action="store_true", help="rewrites benchmarks/results and the docs' tables"
    )
    parser.add_argument("--kind", choices=["speed", "accuracy"], help="only studies of this kind")
    parser.add_argument("--list", action="store_true", help="name the studies and stop")
    options = parser.parse_args()

    for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks."):
        if module.name != "benchmarks.__main__":
            importlib.import_module(module.name)
    chosen = [
        name
        for name, study in STUDIES.items()
        if name.startswith(tuple(options.names) or "") and options.kind in (None, study.kind)
    ]
    if len(options.names) == 1 and options.names[0] in chosen:
        chosen = options.names
    if not chosen:
        parser.error(f"no such study; choose from {', '.join(STUDIES)}")
    if options.list:
        print("\n".join(f"{name} ({STUDIES[name].kind})" for name in chosen))
        return 0
    if len(chosen) == 1:
        run(chosen[0], quick=not options.full)
        return 0

    # A fresh process keeps one study's compiled code and memory out of the next one's figures.
    command = [sys.executable, "-m", "benchmarks", "--full" if options.full else "--quick"]
    failed = [name for name in chosen if subprocess.run([*command, name], cwd=ROOT).returncode]
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


def run(name: str, *, quick: bool) -> None:
    try:
        seconds, table = clock(lambda: STUDIES[name].run(quick))
    except NoData as skipped:
        print(f"\n## {name}: skipped. {skipped}")
        return
    print(f"\n## {name} ({seconds:.0f} s)\n\n{markdown(table)}", flush=True)
    record(name, table, ROOT / ("build/benchmarks" if quick else "benchmarks/results"), quick=quick)


if __name__ == "__main__":
    sys.exit(main())
