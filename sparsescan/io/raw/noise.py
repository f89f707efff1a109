"""The noise covariance from a raw file's noise scan."""

import numpy as np

from sparsescan.io.raw.grid import narrow
from sparsescan.io.raw.readouts import Readouts, Role
from sparsescan.scans.calibration.noise import sample_covariance


def noise_covariance(
    raw: Readouts, imaging: int, band: float, notes: list[str]
) -> np.ndarray | None:
    """That of the readout numbered `imaging`, in the share of its band that the image keeps."""
    like, numbers = raw.table[imaging], raw.roles[Role.NOISE]
    if not len(numbers):
        return None
    pieces = []
    for number in numbers[raw.table["coils"][numbers] == like["coils"]]:
        noise, dwell = raw.samples(number).astype(complex), raw.table["dwell"][number]
        # The receiver's filter rolls off in the part of the band that oversampling discards.
        noise = narrow(noise, max(1, round(noise.shape[1] * band)))
        pieces.append(noise * (np.sqrt(dwell / like["dwell"]) if dwell and like["dwell"] else 1))
    samples = np.concatenate(pieces, axis=1) if pieces else np.zeros((0, 0))
    if not samples.any() or not np.isfinite(samples).all():
        notes.append("Ignored the noise scan, which is blank, not finite or from other coils.")
        return None
    timed = like["dwell"] and raw.table["dwell"][numbers].all()
    scaling = (
        "scaled to the image's dwell time" if timed else "assumed to share the image's dwell time"
    )
    notes.append(f"Took the noise covariance from {samples.shape[1]:,} noise samples, {scaling}.")
    return sample_covariance(samples)
