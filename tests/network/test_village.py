"""`jn.datasets.nyakatoke`, against the tidy files and a server of the test's own."""

import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.datasets import village
from tests import data


@pytest.fixture
def served(data_folder, tmp_path, monkeypatch):
    """The folder that the download is pointed at."""
    folder = tmp_path / "served"
    folder.mkdir()
    for original in (data_folder / "nyakatoke/stata").iterdir():
        shutil.copyfile(original, folder / original.name)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(village, "_SOURCE", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("JAXNET_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_the_originals_give_the_tidy_village(data_folder):
    ours, tidy = jn.datasets.nyakatoke(data_folder / "nyakatoke/stata"), data.nyakatoke()
    np.testing.assert_array_equal(ours.adjacency(), tidy.adjacency())
    pd.testing.assert_frame_equal(ours.nodes, tidy.nodes.drop(columns="members"), check_dtype=False)
    pd.testing.assert_frame_equal(ours.dyads, tidy.dyads, check_dtype=False, atol=1e-4)


def test_a_download_is_kept_and_a_damaged_copy_is_fetched_again(served, tmp_path):
    assert jn.datasets.nyakatoke().n_links == 490
    (served / "Nyakatoke dyadic.dta").unlink()
    (tmp_path / "cache/nyakatoke/Nyakatoke directed.dta").write_bytes(b"cut short")
    assert jn.datasets.nyakatoke().n_links == 490


def test_a_changed_or_missing_file_says_what_to_fetch(served, tmp_path):
    (served / "Nyakatoke directed.dta").write_bytes(b"something else")
    for folder in (None, served):
        with pytest.raises(jn.DataError, match=r"differs from the original.*Nyakatoke%20dyadic\.dta"):
            jn.datasets.nyakatoke(folder)
    (served / "Nyakatoke directed.dta").unlink()
    for folder in (None, served):
        with pytest.raises(jn.DataError, match=r"Cannot (download|read).*Fetch http.*folder="):
            jn.datasets.nyakatoke(folder)
    assert not (tmp_path / "cache").exists()
