import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest

from jaxnet.runtime import batching
from tests import data

# Compiling is most of the tests' time, and these flags shorten it. Workers and notebooks inherit them.
if "XLA_FLAGS" not in os.environ:
    # XLA aborts on a flag that it does not know, and reads them once, so another process finds them.
    script = (
        "from jaxnet.runtime.compiling import quick_options\n"
        "print(*(f'--{name}={value}'.lower() for name, value in quick_options().items()))"
    )
    os.environ["XLA_FLAGS"] = subprocess.check_output([sys.executable, "-c", script], text=True).strip()

# They also share what they compile, for this run alone.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(prefix="jaxnet-tests-")
    os.environ |= {
        "JAX_COMPILATION_CACHE_DIR": CACHE.name,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
    }

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data_folder():
    return data.folder()


@pytest.fixture(scope="session")
def nyakatoke():
    return data.nyakatoke()


@pytest.fixture(scope="session")
def karnataka():
    return data.karnataka(directed=True)


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Each compiled kernel holds memory maps, of which Linux allows a process 65,530. Past that, XLA aborts."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        batching._compile.cache_clear()
        jax.clear_caches()
        gc.collect()
