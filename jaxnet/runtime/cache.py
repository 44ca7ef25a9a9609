"""The user's cache folder, and compiled code that outlives the process."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxnet.errors import warn


def cache_folder(name: str) -> Path:
    """A folder under `$JAXNET_CACHE`, by default `~/.cache/jaxnet`. It may not exist yet."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxnet"
    return Path(os.environ.get("JAXNET_CACHE") or usual).expanduser() / name


def keep_compiled_code(folder: str | os.PathLike[str] | None = None) -> None:
    """Store compiled code on disk, so that later processes skip most of a first call's time. Call it before a fit.

    By default the folder is `$JAX_COMPILATION_CACHE_DIR`, or else `compiled` in jaxnet's cache. You may delete it at
    any time. JAX runs what it finds there, so nobody else should be able to write to it. This changes two of JAX's
    settings for the whole process: its own threshold of one second would skip most of jaxnet's programs.
    """
    path = Path(
        folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or cache_folder("compiled")
    ).expanduser()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        warn(
            f"Compiled code cannot be kept in {os.fspath(path)!r}: {error.strerror}. Give another folder.",
            "cache-unwritable",
        )
        return
    compilation_cache.reset_cache()  # JAX would stay with the first folder that it used
    jax.config.update("jax_compilation_cache_dir", os.fspath(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
