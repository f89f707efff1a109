"""A stated noise level, against the floor that the data show."""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from sparsescan.diagnostics.data.findings import Finding
from sparsescan.diagnostics.data.readouts import HARMLESS_SHARE, Readouts

_PIECE, _BANDS = 16, 3
_FEWEST_IN_BAND = 8
# In standard deviations. The floor is low where a scanner's filter rolls off, and high where
# signal is left in it.
_TOO_HIGH, _TOO_LOW = 3.0, 4.0
# The signal's power falls several times from one band of k-space to the next, and noise does not.
_FLAT = 1.5


def wrong_noise_level(readouts: Readouts, stated: float) -> Iterator[Finding]:
    """`stated` is E|noise|², averaged over the channels, in the units of `readouts`."""
    spectra = _band_spectra(readouts)
    if not spectra or not stated:
        return
    floors = [float(np.quantile(spectrum, 0.25)) for spectrum in spectra]
    floor, mean_power = min(floors), readouts.power[:, readouts.measured].mean()
    ratio = np.sqrt(stated / max(floor, 1e-12))
    # Where the object leaves room, the quietest few frequencies are level, and far below the rest.
    outer = np.sort(spectra[-1])
    has_valley = len(outer) > 3 and outer[3] < _FLAT * outer[0] and outer[-1] > _FLAT**3 * outer[0]
    is_noise = readouts.is_kspace and (has_valley or max(floors[-2:]) < _FLAT * floor)
    # Ultrasound's noise lies mostly in the echoes' own band, above the floor.
    harmless = (1 if readouts.is_kspace else 10) * HARMLESS_SHARE * mean_power
    if ratio > _TOO_HIGH and stated > harmless:
        fault = f"at least {ratio:,.0f} times too high, so detail is smoothed away"
    elif ratio < 1 / _TOO_LOW and is_noise and floor > harmless:
        fault = f"about {1 / ratio:,.0f} times too low, so noise is taken for detail"
    else:
        return
    yield Finding(
        "noise level",
        f"The stated noise level disagrees with the quietest part of the data: its standard "
        f"deviation is {fault}, and the intervals are wrong. Check that it is a variance, in the "
        "data's units, or leave it out to have it estimated.",
    )


def _band_spectra(readouts: Readouts) -> list[np.ndarray]:
    """The power at each frequency, for bands outwards in k-space, or down the lines."""
    length = readouts.measured.shape[1]
    distance = readouts.radius if readouts.is_kspace else np.indices(readouts.measured.shape)[1]
    values = readouts.values.reshape(len(readouts.values), -1)
    pieces = readouts.pieces(min(_PIECE, length))
    pieces = pieces[readouts.live.ravel()[pieces].all(axis=1)]
    if length >= _PIECE and len(pieces) >= _BANDS * _FEWEST_IN_BAND:
        # Unbroken runs have a spectrum, in which the object or the pulse leaves room.
        window = np.hanning(_PIECE + 2)[1:-1]
        power = np.abs(scipy.fft.fft(values[:, pieces] * window)) ** 2 / np.sum(window**2)
    else:
        pieces = np.flatnonzero(readouts.live)[:, None]
        if len(pieces) < 4 * _BANDS * _FEWEST_IN_BAND:
            return []
        power = np.abs(values[:, pieces]) ** 2
    order = np.argsort(distance.ravel()[pieces].mean(axis=1), kind="stable")
    bands = np.array_split(power.mean(axis=0)[order], _BANDS)
    return [band.mean(axis=0) for band in bands]
