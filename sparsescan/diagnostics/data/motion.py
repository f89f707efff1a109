"""Phase errors between lines of k-space, as motion, drift and eddy currents leave them."""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.ndimage

from sparsescan.diagnostics.data.findings import Finding, named
from sparsescan.diagnostics.data.readouts import Readouts
from sparsescan.linalg.fourier import offsets

# The block of k-space that is examined. Lines beyond a wide gap say little of each other.
_FEWEST_LINES, _MOST_LINES, _WIDEST_STEP = 9, 32, 3
_FEWEST_SAMPLES, _MOST_SAMPLES = 16, 64
_VIRTUAL_COILS = 2
_ROUNDS, _SWEEPS = 3, 6
_SHIFTS, _FURTHEST_SHIFT = 33, 1 / 16  # of the field of view
_FLOOR = 0.03  # of the edges' mean power, so that no place is taken as certainly empty

_FEWEST_SHOTS = 4
_SMALLEST_SCATTER = 0.1  # radians; less puts under 1% of the energy into streaks


def motion_on_grid(readouts: Readouts) -> Iterator[Finding]:
    """Autofocus: would a phase for each line make the image's edges much sparser?

    If not, a shift along each line is tried with it. Gaps between the lines let chance gain much,
    so the block that has none is judged too.
    """
    wide, unbroken = (_central_block(readouts, step) for step in (_WIDEST_STEP, 1))
    found = _autofocus(readouts, *wide)
    if found is None and not np.array_equal(wide[0], unbroken[0]):
        found = _autofocus(readouts, *unbroken)
    if found is not None:
        yield found


def _autofocus(readouts: Readouts, lines: np.ndarray, samples: np.ndarray) -> Finding | None:
    if len(lines) < _FEWEST_LINES:
        return None
    ky, kx = offsets(len(readouts.measured))[lines], offsets(readouts.measured.shape[1])[samples]
    block = readouts.values[:, lines][:, :, samples]
    flat = block.reshape(len(block), -1)
    strongest = np.linalg.eigh(flat @ flat.conj().T)[1][:, -_VIRTUAL_COILS:]
    edges = np.tensordot(strongest.conj().T, block, 1) * (kx + 1j * ky[:, None])
    if not edges.any(axis=(0, 2)).all():
        return None
    columns = scipy.fft.ifft(edges).swapaxes(1, 2)
    columns /= np.sqrt(np.mean(np.abs(columns) ** 2))
    cost = _focus(columns, ky, None)[2]
    reach = _FURTHEST_SHIFT * readouts.measured.shape[1]
    tried = np.zeros(1), np.linspace(-reach, reach, _SHIFTS)
    for shifts, limit in zip(tried, _limits(columns, ky), strict=True):
        ramps = np.exp(2j * np.pi * np.outer(shifts, kx) / readouts.measured.shape[1])
        turns, chosen, focused = _focus(columns, ky, ramps)
        if cost - focused > limit:
            moves = np.std(np.take(shifts, chosen))
            extra = f", with shifts of about {moves:.1f} pixels along the line" * bool(moves)
            return _finding(readouts, lines, _without_shift(turns, ky), "ghosts and blur", extra)
    return None


def _limits(columns: np.ndarray, ky: np.ndarray) -> tuple[float, float]:
    """The gains that count as a fault, in nats a sample: by phases alone, and with shifts.

    The first term is real scans' own phase errors. Chance adds the others, with few distinct
    columns, missing lines and few samples. They were set on the benchmarks' clean scans, and on
    drawn phantoms, of which only a few made of rectangles exceed them.
    """
    missing, count = 1 - len(ky) / (np.ptp(ky) + 1), columns[0].size
    by_phases = 0.02 + (0.15 + 1.3 * missing) / _distinct_columns(columns) + 22 / count
    return by_phases, by_phases * (1 + 3 * missing) + 130 / count


def _central_block(readouts: Readouts, widest_step: int) -> tuple[np.ndarray, np.ndarray]:
    """Lines near the centre, and the central samples that all of them have."""
    measured = readouts.measured & readouts.live.any(axis=1, keepdims=True)
    ky, kx = map(offsets, measured.shape)
    best = np.zeros(0, int), np.zeros(0, int)
    for width in range(_MOST_SAMPLES, _FEWEST_SAMPLES - 1, -4):
        # A column that no line has is a bad one that was left out.
        samples = np.flatnonzero(np.abs(kx + 0.5) < width / 2)
        needed = samples[measured[:, samples].any(axis=0)]
        lines = np.flatnonzero(measured[:, needed].all(axis=1))
        if not lines.size or len(needed) < 0.9 * len(samples):
            continue
        runs = np.cumsum(np.diff(lines, prepend=lines[0]) > widest_step)
        lines = lines[runs == runs[np.abs(ky[lines]).argmin()]]
        lines = np.sort(lines[np.argsort(np.abs(ky[lines]), kind="stable")[:_MOST_LINES]])
        if len(lines) >= _FEWEST_LINES and len(lines) * len(samples) > best[0].size * best[1].size:
            best = lines, samples
    return best


def _focus(
    columns: np.ndarray, ky: np.ndarray, ramps: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each line's best turn and ramp, and then the negative log density of a sample.

    `columns` is (coil, image column, line), and `ramps` are the shifts to choose from, as phases
    along a line; with None, nothing is corrected. The image is taken as independent Gaussians,
    whose variances are learned in turn with the corrections. Missing lines are integrated out.
    """
    size = int(1.25 * (np.ptp(ky) + 1)) + 1
    inverse = np.exp(2j * np.pi * np.outer(ky, np.arange(size)) / size)
    lags = (ky[:, None] - ky) % size
    power = np.mean(np.abs(columns) ** 2, axis=(1, 2), keepdims=True) + 1e-12
    turns, chosen = np.ones(len(ky), complex), np.zeros(len(ky), int)
    corrected, image = columns.copy(), columns @ inverse
    if ramps is not None:
        spectra = scipy.fft.fft(columns.transpose(2, 0, 1))
        options = scipy.fft.ifft(spectra[:, None] * ramps[:, None]).reshape(len(ky), len(ramps), -1)
    for _ in range(_ROUNDS):
        variances = scipy.ndimage.gaussian_filter(np.abs(image) ** 2, (0, 1, 1), mode="wrap")
        variances /= variances.mean(axis=(1, 2), keepdims=True) + 1e-300
        variances = (variances + _FLOOR) * power / (size * (1 + _FLOOR))
        covariance = scipy.fft.fft(variances)[..., lags]
        precision = np.linalg.inv(covariance)
        for line in np.tile(np.arange(len(ky)), 0 if ramps is None else _SWEEPS):
            own = precision[..., line, line].real
            pull = own * corrected[..., line] - np.sum(precision[:, :, line] * corrected, axis=2)
            agreement = options[line].conj() @ pull.ravel()
            cost = np.abs(options[line]) ** 2 @ own.ravel() - 2 * np.abs(agreement)
            chosen[line] = best = cost.argmin()
            turns[line] = np.exp(1j * np.angle(agreement[best]))
            corrected[..., line] = turns[line] * options[line, best].reshape(own.shape)
        weighted = (precision @ corrected[..., None])[..., 0]
        image = variances * (weighted @ inverse)
    total = np.vdot(corrected, weighted).real + np.linalg.slogdet(covariance)[1].sum()
    return turns, chosen, float(total / columns.size)


def _distinct_columns(columns: np.ndarray) -> float:
    """The effective rank. Where every column is alike, as across bars, any phases would do."""
    lines = columns.reshape(-1, columns.shape[2])
    lines = lines / np.linalg.norm(lines, axis=0)
    return lines.shape[1] ** 2 / float(np.sum(np.abs(lines.conj().T @ lines) ** 2))


def _without_shift(turns: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """Phases less the ramp that would only move the whole image."""
    ramps = np.exp(2j * np.pi * np.outer(np.linspace(0, 1, 1024, endpoint=False), ky)) * turns
    best = ramps[np.abs(ramps.sum(axis=1)).argmax()]
    return np.angle(best * best.sum().conj())


def motion_on_path(readouts: Readouts, times: np.ndarray | None) -> Iterator[Finding]:
    """Shots that cross the centre of k-space at the same time must agree there."""
    assert readouts.places is not None
    radius = np.where(readouts.live, readouts.radius, np.inf)
    shots = np.flatnonzero(radius.min(axis=1) < 0.75)
    if len(shots) < _FEWEST_SHOTS or radius.shape[1] < 2:
        return
    nearest = shots[:, None], np.sort(np.argsort(radius[shots], axis=1, kind="stable")[:, :2])
    if times is not None and np.ptp(times.reshape(radius.shape)[nearest].mean(axis=1)) > 1e-4:
        return
    start, end = readouts.places[nearest].swapaxes(0, 1)
    heading = end - start
    share = np.clip(-np.sum(start * heading, 1) / (np.sum(heading**2, 1) + 1e-30), 0, 1)
    centres = np.sum(readouts.values[:, *nearest] * np.stack([1 - share, share], 1), axis=2)
    common = np.linalg.svd(centres, full_matrices=False)[2][0]
    # Delayed gradients change the value smoothly with the shot's direction.
    angles = np.arctan2(*heading.T)
    waves = np.stack([np.ones(len(shots)), np.cos(angles), np.sin(angles)], axis=1)
    waves = waves[:, : 3 if len(shots) >= 2 * _FEWEST_SHOTS else 1]
    smooth = waves @ np.linalg.lstsq(waves, common)[0]
    errors = np.angle(common * smooth.conj())
    # Noise would scatter the magnitudes as much as the phases.
    noise = np.std(np.abs(common)) / np.mean(np.abs(common))
    if np.std(errors) > max(_SMALLEST_SCATTER, 4 * noise):
        yield _finding(readouts, shots, errors, "streaks and blur")


def _finding(
    readouts: Readouts, lines: np.ndarray, errors: np.ndarray, effect: str, extra: str = ""
) -> Finding:
    name, sizes = readouts.names[0], np.abs(errors)
    order = np.argsort(-sizes, kind="stable")
    worst = lines[order[sizes[order] > sizes.max() / 2]]
    return Finding(
        "motion",
        f"Phase errors between the {name}s, as from motion or drift, put {effect} in the image. "
        f"Among {name}s {lines[0]} to {lines[-1]} they are about {np.std(errors):.1f} rad{extra}, "
        f"and largest in {named(name, worst)}. Correct the phases, as from navigators, or scan "
        f"again; if few {name}s are affected, leave them out of the mask.",
    )
