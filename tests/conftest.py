import os
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import sparsescan as ss


def _compile_quickly():
    """The tests' problems are so small that compiling is most of their time."""
    lighter = "--xla_backend_optimization_level=1"
    lightest = f"{lighter} --xla_cpu_use_fusion_emitters=false"
    # A newer XLA lacks the second flag, and aborts when it meets one that it does not know.
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    is_known = not subprocess.run(
        probe, env=os.environ | {"XLA_FLAGS": lightest}, capture_output=True
    ).returncode
    os.environ["XLA_FLAGS"] = lightest if is_known else lighter


def _take_one_core():
    """Workers that share cores spend much of their time handing tiny jobs between threads."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        count = int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        os.sched_setaffinity(0, cores[int(worker[2:]) % len(cores) :: count])


_take_one_core()
if "XLA_FLAGS" not in os.environ:
    _compile_quickly()
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
# Commands that tests start must not keep compiled code in the user's home folder.
os.environ["SPARSESCAN_NO_CACHE"] = "1"


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real scans, with mri/, ultrasound/ and formats/ inside."""
    folder = os.environ.get("SPARSESCAN_DATA")
    if not folder:
        pytest.skip("SPARSESCAN_DATA is not set")
    return Path(folder)


@pytest.fixture
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def head():
    return ss.scans.simulate_head(32).undersample(0.5)


@pytest.fixture(scope="session")
def head_fit(head):
    return ss.fit(head, progress=False)
