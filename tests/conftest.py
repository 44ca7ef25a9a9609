import os
import subprocess
import sys
import tempfile

import jax
import pytest

from tests import data

# Compiling is most of the tests' time, and these flags halve it. Workers and notebooks inherit them.
QUICK_COMPILER = (
    "--xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true "
    "--xla_backend_optimization_level=1"
)
if "XLA_FLAGS" not in os.environ:
    # XLA aborts on a flag that it no longer knows, so they are tried in another process.
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    known = not subprocess.run(
        trial, env=os.environ | {"XLA_FLAGS": QUICK_COMPILER}, capture_output=True
    ).returncode
    os.environ["XLA_FLAGS"] = QUICK_COMPILER if known else ""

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
