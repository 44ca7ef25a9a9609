"""What the manual's examples and the notebooks print. `python -m tests.printed PATH...` writes it into them.

A page's `python` blocks run in order, in a folder that holds the real data sets. A `text` block right after one is its
output. A block marked `py` needs something that a test cannot have, such as a cluster, and is left out.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import nbformat
from nbclient import NotebookClient

from tests import data

EXAMPLE = re.compile(
    r"^```python\n((?:(?!^```).)*)^```\n(?:\n```text\n((?:(?!^```).)*)^```\n)?", re.DOTALL | re.MULTILINE
)
_NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?(e[-+]\d+)?")


@contextlib.contextmanager
def users_folder():
    """An empty working folder but for the real data, which also spare Nyakatoke's download."""
    source = data.folder().resolve()
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        for data_set in (each for each in source.iterdir() if each.is_dir()):
            Path(data_set.name).symlink_to(data_set)
        Path("cache").mkdir()
        Path("cache/nyakatoke").symlink_to(source / "nyakatoke/stata")
        with mock.patch.dict(os.environ, JAXNET_CACHE=f"{name}/cache"):
            yield


def outputs(page):
    """For each example, what the page shows, or None, and what it prints now."""
    namespace, found = {"__name__": "example"}, []
    examples = list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))
    with users_folder(), jax.enable_x64(False):  # as for a user who sets nothing
        for number, example in enumerate(examples, 1):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(example[1], f"{page.name}, example {number}", "exec"), namespace)
            found.append((example[2], printed.getvalue()))
    return found


def agrees(shown, printed):
    """The same words, and numbers within two of their last digit and 3%: another machine rounds otherwise."""
    texts = [re.sub(r"\b[\d.,]+ (s|ms|seconds)\b", "", text) for text in (shown, printed)]
    if _NUMBER.sub(" # ", texts[0]).split() != _NUMBER.sub(" # ", texts[1]).split():
        return False
    for old, new in zip(*map(_NUMBER.finditer, texts), strict=True):
        was, now = (float(each[0].replace(",", "")) for each in (old, new))
        digit = float(f"1{old[2] or ''}") / 10 ** len(old[1]) if old[1] else 0
        if abs(was - now) > 2 * digit + 0.03 * abs(was):
            return False
    return True


def executed(notebook):
    """The notebook, run afresh in place."""
    with users_folder(), mock.patch.dict(os.environ):
        os.environ.pop("MPLBACKEND", None)  # the kernel's own shows the figures
        return NotebookClient(notebook, timeout=900, record_timing=False).execute()


def cell_texts(notebook):
    """What each code cell printed or returned."""
    return [
        "".join(
            each.text if each.get("name") == "stdout" else each.data["text/plain"]
            for each in cell.outputs
            if each.get("name") == "stdout" or each.output_type == "execute_result"
        )
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


def refresh(path):
    if path.suffix == ".ipynb":
        notebook = executed(nbformat.read(path, as_version=4))
        for cell in (
            cell for cell in notebook.cells if cell.cell_type == "code"
        ):  # bars and warnings hold paths and times
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
        nbformat.write(notebook, path)
        return
    printed = (re.sub(r" +\n", "\n", text) for _, text in outputs(path))

    def renewed(example):
        text = next(printed)
        return example[0] if example[2] is None else f"```python\n{example[1]}```\n\n```text\n{text}```\n"

    path.write_text(EXAMPLE.sub(renewed, path.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
