import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import sparsescan as ss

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
