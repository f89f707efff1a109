"""A steady tone picked up by the receiver: one frequency that stands out in most of the lines."""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.ndimage

from sparsescan.diagnostics.data.findings import Finding, listed
from sparsescan.diagnostics.data.readouts import Readouts

_LONGEST = 512
# In fewer samples, the whole band of an ultrasound pulse is as narrow as a tone.
_SHORTEST_IN_KSPACE, _SHORTEST_IN_ECHOES = 48, 192
_FEWEST_MEASURED = 24
_FEWEST_PIECES, _MOST_PIECES = 12, 96
# In power, over the frequencies on either side. Thin walls and narrow pulses make low peaks.
_LIMITS = {"grid": 6.0, "path": 4.0, "samples": 6.0, "projections": 4.0}
_SIDES = np.arange(3, 9)  # clear of the window's own main lobe
# A tone that keeps step from line to line makes a dot, as a small bright object does.
_MOST_COHERENT = 0.4


def interference(readouts: Readouts) -> Iterator[Finding]:
    lines, length = readouts.measured.shape
    if readouts.kind != "grid":
        used = max(1, readouts.measured.any(axis=1).sum())
        length //= max(-(-length // _LONGEST), -(-2 * _FEWEST_PIECES // used))
    if length < (_SHORTEST_IN_KSPACE if readouts.is_kspace else _SHORTEST_IN_ECHOES):
        return
    pieces = readouts.pieces(length)
    pieces = pieces[readouts.live.ravel()[pieces].sum(axis=1) >= _FEWEST_MEASURED]
    if len(pieces) < _FEWEST_PIECES:
        return
    # A tone is a tone in all of them, so a sample of the pieces will do.
    pieces = pieces[:: -(-len(pieces) // _MOST_PIECES)]
    values = readouts.values.reshape(len(readouts.values), -1)[:, pieces]
    window = np.hanning(length + 2)[1:-1] * readouts.live.ravel()[pieces]
    if readouts.is_kspace:  # listen where the object is quiet
        window *= np.exp(-np.maximum(readouts.level.ravel()[pieces], -30) / 2)
    # Scaled so that a tone's peak is its amplitude.
    spectra = scipy.fft.ifft(values * window) / window.mean(axis=1, keepdims=True)
    power = np.sum(np.abs(spectra) ** 2, axis=0)
    # The higher side, so that the edge of the object or of the band is no peak.
    around = np.maximum(
        *(np.mean([np.roll(power, sign * s, 1) for s in _SIDES], axis=0) for sign in (-1, 1))
    )
    heights = np.median(power / (around + 1e-12 * power.mean()), axis=0)
    frequencies = np.fft.fftfreq(length)
    peaks = heights == scipy.ndimage.maximum_filter1d(heights, 5, mode="wrap")
    peaks &= heights > _LIMITS[readouts.kind]
    if not readouts.is_kspace:  # an offset is no tone, and real RF has each tone twice
        sizes = np.abs(frequencies) if np.iscomplexobj(values) else frequencies % 1
        peaks &= (sizes > 2 / length) & (sizes <= 0.5)
    tones = np.flatnonzero(peaks)
    if readouts.kind == "grid":
        rows = pieces[:, 0] // length
        tones = tones[[_coherence(spectra[..., t], rows, lines) < _MOST_COHERENT for t in tones]]
    if not tones.size:
        return
    energy = readouts.live.sum() * np.median((power - around)[:, tones], axis=0).sum()
    if readouts.kind == "grid":
        across = np.sort((tones + length // 2) % length)
        place = f"It draws a line along {readouts.names[1]} {listed(across)} of the image"
    else:
        cycles = listed(
            f"{-f if np.iscomplexobj(values) else abs(f):.3f}" for f in frequencies[tones]
        )
        place = f"It is at {cycles} cycles a sample"
    yield Finding(
        "interference",
        f"Interference: a steady tone runs through the {readouts.names[0]}s, with "
        f"{heights[tones].max():.0f} times the power of the frequencies beside it. {place}. Find "
        f"the source and scan again, or subtract that frequency from each {readouts.names[0]}.",
        readouts.is_harmful(energy),
    )


def _coherence(amplitudes: np.ndarray, rows: np.ndarray, lines: int) -> float:
    """The share of a tone, given as (channel, row), that one point of the image explains."""
    column = np.zeros((len(amplitudes), 4 * lines), complex)
    column[:, rows] = amplitudes / (np.linalg.norm(amplitudes, axis=0) + 1e-30)
    return float(np.sum(np.abs(scipy.fft.fft(column)) ** 2, axis=0).max() / len(rows) ** 2)
