"""What in an RF scan is no echo: a constant offset, dead lines, and rows of zero padding."""

from typing import NamedTuple

import numpy as np

from sparsescan.scans.rf import RFProjections, RFSamples

_FEWEST_ZEROS = 4
_SMALLEST_OFFSET_SHARE = 0.04


class Echoes(NamedTuple):
    """A scan's data less `offset`, an image. Echoes come only from the `live` pixels."""

    data: np.ndarray
    live: np.ndarray
    offset: np.ndarray
    notes: tuple[str, ...]


def find_echoes(scan: RFSamples | RFProjections) -> Echoes:
    live = np.ones(scan.image_shape, bool)
    silent = ~scan.data.any(axis=0)
    if isinstance(scan, RFSamples):
        silent &= scan.mask.sum(axis=0) >= _FEWEST_ZEROS
        heard = np.flatnonzero(scan.data.any(axis=1))
        for margin in (np.s_[: heard[0]], np.s_[heard[-1] + 1 :]):
            live[margin] = scan.mask[margin].sum() < _FEWEST_ZEROS
    live[:, silent] = False
    notes = []
    if not live.all():
        notes.append(
            f"{1 - live.mean():.0%} of the image is in dead lines or zero padding, where every "
            "measurement is exactly zero; it is taken to be zero."
        )
    pattern = scan.measure(live.astype(float))
    level = np.vdot(pattern, scan.data) / max(np.vdot(pattern, pattern).real, 1e-300)
    share = np.linalg.norm(level * pattern) ** 2 / np.linalg.norm(scan.data) ** 2
    # Lines can be alike, so only the samples of one line count as independent evidence.
    independent = (
        scan.measured.sum(axis=0).max() if isinstance(scan, RFProjections) else scan.measured.sum()
    )
    if not max(_SMALLEST_OFFSET_SHARE, 16 / independent) < share < 1 - 1e-12:
        return Echoes(scan.data, live, np.zeros(()), tuple(notes))
    notes.append(f"A constant offset of {level:.4g} is estimated, and taken as known.")
    return Echoes(scan.data - level * pattern, live, level * live, tuple(notes))
