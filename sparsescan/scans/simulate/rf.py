"""A simulated ultrasound image: the vessel of Dobigeon et al. (2012)."""

import numpy as np
import scipy.signal

from sparsescan.errors import InputError, fraction, whole_number
from sparsescan.scans.rf import RFSamples
from sparsescan.scans.series import Series

_PULSE_CYCLES = 0.7  # standard deviation of the pulse's envelope, in periods
_BEAM_LINES = 2.5  # standard deviation of the beam, in lines
_VESSEL_RADIUS = 0.1  # as a share of the depth


def simulate_vessel(
    depth: int = 512,
    lines: int = 256,
    *,
    scatterers: int = 10_000,
    centre_frequency: float = 3e6,
    sampling_frequency: float = 20e6,
    noise: float = 0.01,
    seed: int = 0,
) -> RFSamples:
    """Full RF of uniform tissue crossed by a vessel without scatterers.

    Point scatterers are convolved with one Gaussian pulse and beam. The paper used Field II,
    which also models diffraction. The image is `depth` samples by `lines`. `centre_frequency` and
    `sampling_frequency` are in Hz, and `noise` is relative to the echoes' standard deviation.
    """
    shape = whole_number("depth", depth, 2), whole_number("lines", lines, 1)
    if not 0 < centre_frequency < sampling_frequency / 2:
        raise InputError("centre_frequency must be positive and below half of sampling_frequency")
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    rows, columns = rng.integers(shape, size=(whole_number("scatterers", scatterers, 1), 2)).T
    from_axis = rows / depth - 0.5 - 0.3 * (columns / lines - 0.5)
    tissue = np.zeros(shape)
    strengths = rng.standard_normal(scatterers) * (np.abs(from_axis) > _VESSEL_RADIUS)
    np.add.at(tissue, (rows, columns), strengths)

    period = sampling_frequency / centre_frequency
    reach = int(np.ceil(4 * _PULSE_CYCLES * period))
    cycles = np.arange(-reach, reach + 1) / period
    pulse = np.exp(-0.5 * (cycles / _PULSE_CYCLES) ** 2) * np.cos(2 * np.pi * cycles)
    beam = scipy.signal.windows.gaussian(int(8 * _BEAM_LINES) + 1, _BEAM_LINES)
    rf = scipy.signal.fftconvolve(tissue, np.outer(pulse, beam), mode="same")
    note = f"Simulated: {scatterers:,} point scatterers round a vessel, and a Gaussian pulse."
    return RFSamples(rf + noise * rf.std() * rng.standard_normal(shape), notes=(note,))


def simulate_vessel_series(
    depth: int = 256, lines: int = 128, frames: int = 8, *, correlation: float = 0.9, seed: int = 0
) -> Series:
    """`frames` scans by `simulate_vessel`, `depth` by `lines`, whose speckle changes slowly.

    Each keeps `correlation` times the one before, with its noise. New scatterers make up the power.
    """
    kept = fraction("correlation", correlation)
    scans: list[RFSamples] = []
    seeds = np.random.default_rng(whole_number("seed", seed, 0))
    for own in seeds.integers(2**31, size=whole_number("frames", frames, 2)):
        new = simulate_vessel(depth, lines, seed=own)
        data = kept * scans[-1].data + np.sqrt(1 - kept**2) * new.data if scans else new.data
        scans.append(new._changed(data=data))
    return Series(scans, notes=(f"Neighbouring frames correlate by {kept:g}.",))
