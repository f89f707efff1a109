"""Tell ultrasound that is not beamformed yet."""

import re

import numpy as np
import scipy.fft
import scipy.signal

from sparsescan.io.choices import Doubt

_NAMES = r"ch(an(nel)?s?)?_?(rf|iq|data)|(rf|iq)_?chan|^channels?$|rcv_?data|pre_?(bf|beamform)"
_BLOCK, _ECHOES, _FEWEST_LINES, _MOST_LINES = 128, 3, 16, 128
_CLEAR_GAIN = 1.6  # real images reach 1.2


def check_beamformed(name: str, data: np.ndarray, whole: bool, notes: list[str]) -> None:
    """For (depth, line) data in the variable `name`, which are `whole` if nothing is missing."""
    if re.search(_NAMES, name, re.IGNORECASE):
        sign = f"The name '{name}' is that of channel data"
    elif whole and _focusing_gain(data) > _CLEAR_GAIN:
        sign = "The strongest echoes lie along curves across the lines, as in channel data"
    else:
        return
    notes.append(Doubt(f"{sign}, which are not beamformed yet. The models need an image."))


def _focusing_gain(data: np.ndarray) -> float:
    """How many times more concentrated the strongest echoes become under the best lens.

    Before beamforming, each echo lies along a curve that a lens gathers. An image it only blurs,
    but for a curved surface, so the median of several depths is taken.
    """
    depth, lines = data.shape
    if depth < _ECHOES * _BLOCK or lines < _FEWEST_LINES:
        return 1.0
    values = data[:, max(0, (lines - _MOST_LINES) // 2) :][:, :_MOST_LINES]
    real, width = not np.iscomplexobj(values), 2 * values.shape[1]
    values = scipy.signal.hilbert(values - values.mean(), axis=0) if real else values
    values = (values / (np.abs(values).max() or 1)).astype(np.complex64)
    power, blocks = np.sum(np.abs(values) ** 2, axis=1), []
    for _ in range(_ECHOES):
        row = int(power.argmax())
        blocks.append(values[np.clip(row - _BLOCK // 4, 0, depth - _BLOCK) :][:_BLOCK])
        power[max(0, row - _BLOCK) : row + _BLOCK] = -1
    spectra = scipy.fft.fft2(blocks, (_BLOCK, width))
    lens = np.fft.fftfreq(width) ** 2
    if real:  # a curve's delay goes with its phase, by a carrier that IQ has lost
        down = np.abs(np.fft.fftfreq(_BLOCK))[:, None]
        carrier = max(down[np.sum(np.abs(spectra) ** 2, axis=(0, 2)).argmax(), 0], 1 / _BLOCK)
        lens = lens * carrier / np.maximum(down, carrier / 2)

    def concentration(strength: float) -> np.ndarray:
        focused = scipy.fft.ifft2(
            spectra * np.exp(-1j * np.pi * strength * lens).astype(np.complex64)
        )
        return np.sum(np.abs(focused) ** 4, axis=(1, 2))

    best = np.max([concentration(2**step) for step in np.arange(1, np.log2(2 * width), 1 / 3)], 0)
    return float(np.median(best / np.maximum(concentration(0), 1e-30)))
