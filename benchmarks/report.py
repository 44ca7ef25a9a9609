"""Record a study's table as JSON, and show it in the docs."""

import json
import os
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path

import cpuinfo
import jax
import pandas as pd
import psutil

ROOT = Path(__file__).parents[1]
_PACKAGES = ["jaxnet-econ", "jax", "numpy", "scipy", "pandas", "numpyro", "statsmodels", "pyfixest", "numba"]


def environment() -> dict:
    """The hardware and the versions behind a figure."""
    installed = {package.name: package.version for package in metadata.distributions()}
    commit = subprocess.run(["git", "describe", "--always"], cwd=ROOT, capture_output=True, text=True)
    return {
        "commit": commit.stdout.strip() or None,
        "processor": cpuinfo.get_cpu_info().get("brand_raw", platform.machine()),
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "devices": [device.device_kind for device in jax.devices()],
        "versions": {
            "python": platform.python_version(),
            **{name: installed.get(name) for name in _PACKAGES},
        },
    }


def markdown(table: pd.DataFrame) -> str:
    """The table's columns, with three significant digits. The index is not shown."""

    def cell(value: object) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return f"{value:,}" if type(value) is int else str(value).replace("|", "\\|")

    rows = [table.columns, ["---"] * table.shape[1], *table.astype(object).itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def record(name: str, table: pd.DataFrame, folder: Path, *, quick: bool) -> None:
    """Write the JSON file, and after a full run the study's block in the docs."""
    setup = environment()
    rows = json.loads(table.to_json(orient="records", double_precision=6))
    content = {"study": name, "setting": "quick" if quick else "full", "environment": setup, "rows": rows}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
    if quick:
        return
    machine = f"{setup['processor']}, {setup['cores']} cores, device {setup['devices'][0]}"
    machine += f", JAX {setup['versions']['jax']}"
    text = f"{markdown(table)}\n\n<sub>`python -m benchmarks --full {name}`; {machine}</sub>\n"
    block = re.compile(rf"(<!-- benchmark: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (ROOT / "docs").rglob("*.md"):
        updated, found = block.subn(
            lambda match: match[1] + text + match[2], page.read_text(encoding="utf-8")
        )
        if found:
            page.write_text(updated, encoding="utf-8")
