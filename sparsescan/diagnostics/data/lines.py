"""Whole lines that are dead, or far weaker or stronger than the lines nearby."""

from collections.abc import Iterator

import numpy as np

from sparsescan.diagnostics.data.findings import Finding, named
from sparsescan.diagnostics.data.readouts import Readouts
from sparsescan.scans.calibration.gaps import MOST_BLANK

_FEWEST_SAMPLES, _FEWEST_LINES = 8, 8
_SIDE = 3  # lines on each side, so that two bad lines in a row are still outvoted
# Ratios of energy. On a grid, the fringes of an object's edges make neighbouring lines differ.
_LIMITS = {"grid": 12.0, "path": 3.0, "samples": 12.0, "projections": 12.0}
_FAR_LOUDER = 4.0
_TYPICAL_STEPS = 6  # and the ratio must be this many of the scan's own steps from line to line


def bad_lines(readouts: Readouts) -> Iterator[Finding]:
    counts = readouts.measured.sum(axis=1)
    lines = np.flatnonzero(counts >= _FEWEST_SAMPLES)
    if readouts.kind == "path":  # the last, short shot has less energy for that reason alone
        lines = lines[counts[lines] >= 0.9 * counts.max()]
    energy = _energies(readouts, lines)
    filled = np.flatnonzero(energy.any(axis=0))
    if readouts.kind != "path" and filled.size:  # lines of zeros at either end are padding
        lines, energy = (array[..., filled[0] : filled[-1] + 1] for array in (lines, energy))
    if len(lines) < (4 if readouts.kind == "path" else _FEWEST_LINES):
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.abs(np.diff(np.log(energy)))
    steps = steps[np.isfinite(steps)]
    typical = np.median(steps) if steps.size else np.inf
    limit = max(_LIMITS[readouts.kind], np.exp(min(_TYPICAL_STEPS * typical, 50)))
    total = energy.sum()
    if readouts.kind == "grid":  # a line that has lost its signal still has its noise
        floor = np.quantile(energy, 0.1, axis=1, keepdims=True)
        energy = np.maximum(energy - 0.7 * floor, 0.3 * np.minimum(energy, floor))
    below, above = _neighbours(readouts, lines, energy)
    blank = (energy == 0) & (above > 0)
    if not readouts.is_kspace:
        # A short line may hold one echo or none, and the outermost have one side to go by.
        unsure = (counts[lines] < 3 * _FEWEST_SAMPLES) | np.isin(lines, lines[[0, -1]])
        limit = np.where(unsure, limit**2, limit)
    loud = (energy > limit * above) & (above > 0)
    if readouts.kind == "grid":
        # A lattice's peak lifts a line's energy too, but a burst lifts most of its samples.
        usual = _usual_power(readouts, lines)
        loud &= energy > _FAR_LOUDER * limit * above
        loud |= (usual > limit * _neighbours(readouts, lines, usual)[1]) & (above > 0)
    faults = {
        "dead, with every sample zero": blank,
        "dead or far weaker than the lines nearby": (limit * energy < below) & ~blank,
        "far stronger than the lines nearby, as from a burst of interference": loud,
    }
    if np.mean(~energy.any(axis=0)) > MOST_BLANK:  # the scan itself asks for a mask
        return
    for fault, found in faults.items():
        if not found.any():
            continue
        numbers = lines[found.any(axis=0)]
        bad = np.zeros(readouts.measured.shape, bool)
        bad[numbers] = readouts.measured[numbers]
        change = np.abs(energy - np.sqrt(below * above))[found].sum()
        yield Finding(
            "line",
            f"{named(readouts.names[0], numbers).capitalize()} "
            f"{'are bad lines' if len(numbers) > 1 else 'is a bad line'}"
            f"{readouts.in_channels(np.nonzero(found)[0])}: {fault}.",
            found is blank or readouts.is_harmful(change / total * readouts.energy),
            readouts.as_data(bad),
        )


def _usual_power(readouts: Readouts, lines: np.ndarray) -> np.ndarray:
    """(channel, line), averaged in roots so that one bright echo or peak does not decide."""
    roots = np.sqrt(np.sqrt(readouts.power[:, lines]))
    return (roots.sum(axis=2) / readouts.measured[lines].sum(axis=1)) ** 4


def _energies(readouts: Readouts, lines: np.ndarray) -> np.ndarray:
    """(channel, line), as if every line had the samples that any line has."""
    measured, power = readouts.measured[lines], readouts.power[:, lines]
    if not readouts.is_kspace:
        return _usual_power(readouts, lines)
    wanted = np.flatnonzero(measured.any(axis=0))
    energy = power.sum(axis=2)
    for line in np.flatnonzero(measured.sum(axis=1) < len(wanted)):
        have = np.flatnonzero(measured[line])
        weights = np.bincount(np.searchsorted((have[1:] + have[:-1]) / 2, wanted))
        energy[:, line] = power[:, line, have] @ weights
    return energy


def _neighbours(
    readouts: Readouts, lines: np.ndarray, energy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most energy that the lines on either side give reason to expect."""
    padded = np.pad(energy, ((0, 0), (_SIDE, _SIDE)), mode="reflect")
    windows = np.median(np.lib.stride_tricks.sliding_window_view(padded, _SIDE, axis=1), axis=2)
    levels = [windows[:, : len(lines)], windows[:, -len(lines) :]]
    below, above = np.min(levels, axis=0), np.max(levels, axis=0)
    if readouts.kind == "grid":
        twins = energy[:, np.abs(readouts.twins(lines, 0)[..., None] - lines).argmin(axis=2)]
        below = np.minimum(below, twins[..., :4].min(axis=2))
        above = np.maximum(above, twins.max(axis=2))
    if readouts.kind != "path":
        # K-space falls outwards, and a probe's aperture shrinks at its ends.
        ends = np.r_[:_SIDE, -_SIDE:0]
        below[:, ends] *= energy[:, ends] == 0
    return below, above
