"""Keep JAX's compiled code on disk, so that a command's second run need not compile."""

import hashlib
import os
import platform
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 2**30


def use_compilation_cache() -> None:
    """Through the environment, which local Dask workers inherit and the user's own settings keep.

    A program that has JAX loaded when it calls `main` keeps whatever it has set.
    """
    if "jax" in sys.modules or os.environ.get("SPARSESCAN_NO_CACHE", "0") not in ("", "0"):
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        from pooch import os_cache

        try:
            folder = Path(os_cache("sparsescan"), f"compiled-{_processor()}")
            folder.mkdir(0o700, parents=True, exist_ok=True)  # what is in it gets run
        except (OSError, RuntimeError):  # there may be no home at all
            return
        _trim(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    # A fit compiles dozens of functions that are each below JAX's usual threshold.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # JAX then compiles as if there were no cache.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _processor() -> str:
    """Code is compiled for one instruction set, and a cluster's machines share a home folder."""
    found = [platform.machine(), platform.node()]
    with suppress(OSError):
        info = Path("/proc/cpuinfo").read_text()
        found[1:] = re.findall(r"^(?:flags|Features)\s*:.*", info, re.MULTILINE)[:1] or found[1:]
    return hashlib.sha256(str(found).encode()).hexdigest()[:8]


def _trim(folder: Path) -> None:
    """Drop the oldest files beyond the limit, and the empty ones that a full disk leaves."""
    with suppress(OSError):  # another command may be doing the same
        files = [(path.stat(), path) for path in folder.iterdir()]
        total = 0
        for facts, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
            total += facts.st_size
            if total > _MOST_BYTES or not facts.st_size:
                path.unlink()
