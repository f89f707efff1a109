"""Open a scan file."""

from pathlib import Path

import numpy as np
import scipy.io

from sparsescan.errors import InputError
from sparsescan.io.files import PathLike
from sparsescan.scans.base import Scan
from sparsescan.scans.kspace import KSpace


def read(path: PathLike) -> Scan:
    """Centred k-space from a .npy, .npz or .mat file. Zeros count as unmeasured."""
    data = read_array(path)
    return KSpace(data, (data != 0).reshape(-1, *data.shape[-2:]).any(axis=0))


def read_array(path: PathLike) -> np.ndarray:
    """The largest array in a file."""
    path = Path(path)
    try:
        stored = scipy.io.loadmat(path) if path.suffix.lower() == ".mat" else np.load(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error
    arrays = [stored] if isinstance(stored, np.ndarray) else stored.values()
    return np.squeeze(max(arrays, key=np.size))
