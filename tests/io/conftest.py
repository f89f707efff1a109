import pytest
from scan_files import write_npy


@pytest.fixture
def saved(tmp_path):
    def save(values):
        write_npy(tmp_path / "scan.npy", values)
        return tmp_path / "scan.npy"

    return save
