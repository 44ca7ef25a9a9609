"""The benchmark command. Its studies are too slow for tests, and need the `benchmark` extra."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def found(pattern, files):
    return sorted(name for file in files for name in re.findall(pattern, file.read_text(encoding="utf-8")))


def test_every_study_has_its_record_and_one_table_in_the_manual():
    studies = found(r'@study\("([^"]+)"', (ROOT / "benchmarks").rglob("*.py"))
    assert sorted(file.stem for file in (ROOT / "benchmarks/results").glob("*.json")) == studies
    assert found(r"<!-- benchmark: (\S+) -->", (ROOT / "docs").rglob("*.md")) == studies
