"""Readouts that run both ways: flip them, regrid their ramps, and remove the Nyquist ghost."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from scipy.integrate import cumulative_trapezoid

from sparsescan.io.choices import Doubt
from sparsescan.io.limits import check_size
from sparsescan.io.raw.grid import average, narrow
from sparsescan.io.raw.readouts import Readouts, Role
from sparsescan.linalg.fourier import from_profile, offsets, to_image, to_profile

# Regridding leaves out whatever would raise the noise more than this many times.
_LARGEST_GAIN = 30
_STEPS_IN_LOBE = 2**14
VISIBLE = 0.03  # the `gain` of removing a ghost that shows


def lobe_positions(
    times: tuple[float, float, float],
    delay: float,
    duration: float,
    samples: int,
    *,
    sinusoidal: bool = False,
) -> np.ndarray:
    """The kx of samples under a gradient lobe that rises, stays and falls for these `times`.

    The lobe is centred on kx = 0, and kx advances by `samples` while the receiver is open.
    """
    rise, _, fall = times
    clock = np.linspace(0, sum(times), _STEPS_IN_LOBE)
    tiny = clock[1] / 2
    strength = np.minimum(clock / max(rise, tiny), (clock[-1] - clock) / max(fall, tiny)).clip(0, 1)
    strength = np.sin(np.pi / 2 * strength) if sinusoidal else strength
    area = cumulative_trapezoid(strength, clock, initial=0)
    start = delay or (clock[-1] - duration) / 2
    opens, closes = np.interp([start, start + duration], clock, area)
    taken = np.interp(start + duration * (np.arange(samples) + 0.5) / samples, clock, area)
    return (taken - area[-1] / 2) * samples / (closes - opens)


def forwards(raw: Readouts, notes: list[str]) -> Readouts:
    """The same readouts, each evenly spaced and running towards positive kx."""
    table, width = raw.table.copy(), raw.space.matrix[2]
    columns = round(width / max(raw.space.oversampling, 1))
    regridded: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    ramped = raw.table["ramped"] & (raw.table["role"] != Role.NOISE)
    kinds = raw.table[["reverse", "samples"]]
    for kind in np.unique(kinds[ramped & (table["role"] == Role.IMAGE)]):
        assert raw.ramps is not None
        numbers = np.flatnonzero(ramped & (kinds == kind))
        positions = raw.ramps(numbers[table["role"][numbers] == Role.IMAGE][0])
        matrix = _regridding(positions, width, columns)
        # Noise variance goes as one over the dwell time, so this carries the change to it.
        table["dwell"][numbers] /= np.sum(np.abs(narrow(matrix, columns)) ** 2) / columns
        cells, reach = offsets(width), width / columns
        covered = (cells >= positions.min() - reach) & (cells <= positions.max() + reach)
        table["samples"][numbers] = covered.sum()
        table["centre_sample"][numbers] = -cells[covered][0]
        # The receiver shifts the image by a phase that is linear in time, and should be in kx.
        steps = np.gradient(positions)
        lag = steps[np.abs(steps).argmax()] * np.arange(len(positions)) - positions
        pair = matrix[:, covered], lag - lag[np.abs(positions).argmin()]
        regridded |= dict.fromkeys(numbers.tolist(), pair)
    if regridded:
        notes.append("Regridded the readouts, which were sampled on the gradient's ramps.")

    def samples(number: int) -> np.ndarray:
        values, row = raw.samples(number), table[number]
        if number not in regridded:
            return values[:, ::-1] if row["reverse"] else values
        matrix, lag = regridded[number]
        return (values * np.exp(2j * np.pi * row["off_centre"] * lag)) @ matrix

    return replace(raw, table=table, samples=samples)


def _regridding(positions: np.ndarray, width: int, columns: int) -> np.ndarray:
    """(sample, cell): a least-squares fit of the widest profile that the samples determine."""
    check_size("the regridding of a readout", (len(positions), width), 2**24)
    pixels = offsets(int(np.clip(width / np.abs(np.diff(positions)).max(), columns, width)))
    measured, wanted = (
        np.exp(-2j * np.pi * np.outer(pixels, places) / width)
        for places in (positions, offsets(width))
    )
    return np.linalg.pinv(measured, rcond=1 / _LARGEST_GAIN) @ wanted


def without_ghost(raw: Readouts, notes: list[str]) -> Readouts:
    """Give each reversed readout the phase of the forward ones, by the navigators before it."""
    table = raw.table
    trains: list[np.ndarray] = []
    train_of = np.full(len(table), -1)
    used = raw.numbers(Role.IMAGE, Role.REFERENCE, Role.NAVIGATOR)
    for place in np.unique(table["slice"][raw.numbers(Role.NAVIGATOR)]):
        numbers = used[table["slice"][used] == place]
        navigators = np.flatnonzero(table["role"][numbers] == Role.NAVIGATOR)
        first = len(trains)
        for run in np.split(navigators, np.flatnonzero(np.diff(navigators) > 1) + 1):
            if len(np.unique(table["reverse"][numbers[run]])) == 2:
                # A slice's first train also serves whatever came before it.
                train_of[numbers[run[0] if len(trains) > first else 0 :]] = len(trains)
                trains.append(numbers[run])
    corrected = table["reverse"] & (train_of >= 0)
    if not corrected[raw.numbers(Role.IMAGE)].any():
        return raw
    notes.append("Corrected the phase of reversed readouts (the EPI ghost) from the navigators.")

    @cache
    def error(train: int) -> tuple[float, float]:
        numbers = trains[train]
        width, backwards = table["samples"][numbers].max(), table["reverse"][numbers]
        there, back = (
            to_profile(average(raw, numbers[way], width)[0]) for way in (~backwards, backwards)
        )
        return _linear_phase(np.sum(there * back.conj(), axis=0))

    def samples(number: int) -> np.ndarray:
        values = raw.samples(number)
        if not corrected[number]:
            return values
        (offset, slope), length = error(train_of[number]), values.shape[1]
        turn = np.exp(1j * (offset + slope * offsets(length) / length))
        return from_profile(to_profile(values) * turn)

    return replace(raw, table=table, samples=samples)


def _linear_phase(ratio: np.ndarray) -> tuple[float, float]:
    """The phase at the middle of a profile, and its change from end to end."""
    place = offsets(len(ratio)) / len(ratio)
    ratio = ratio.astype(complex) / (np.abs(ratio).max() or 1)
    slope = np.angle(np.vdot(ratio[:-1], ratio[1:])) * len(ratio)
    offset = np.angle(np.sum(ratio * np.exp(-1j * slope * place)))
    # What is left has no wraps, and a fit to it is far less noisy than the steps between pixels.
    rest, weights = np.angle(ratio * np.exp(-1j * (offset + slope * place))), np.abs(ratio)
    basis = np.column_stack([weights, weights * place])
    more = np.linalg.lstsq(basis, weights * rest)[0]
    return offset + more[0], slope + more[1]


def check_ghost(data: np.ndarray, backwards: np.ndarray, notes: list[str]) -> None:
    """Without navigators, doubt (coil, ky, kx) data whose image a correction would gather."""
    if backwards.any() and data[:, ~backwards].any() and gain(data, data, backwards) > VISIBLE:
        notes.append(
            Doubt(
                "Forward and reversed readouts disagree in phase, and the file has no navigators "
                "to correct them from: this EPI scan will show a ghost."
            )
        )


def gain(data: np.ndarray, changed: np.ndarray, rows: np.ndarray) -> float:
    """The share by which an image shrinks if these rows are `changed`'s, at their best phase.

    A ghost spreads an image out, and so adds to the sum of its magnitudes.
    """
    unit, place = np.abs(data).max(), offsets(data.shape[2]) / data.shape[2]
    kept, new = to_image(data * ~rows[:, None] / unit), to_image(changed * rows[:, None] / unit)
    power = np.sum(np.abs(kept) ** 2 + np.abs(new) ** 2, axis=0).astype(np.float32)
    overlap = 2 * np.sum(kept.conj() * new, axis=0).astype(np.complex64)
    turns = (
        np.exp(1j * (offset + 2 * np.pi * cells * place), dtype=np.complex64)
        for offset, cells in product(np.arange(0, np.pi, np.pi / 8), np.arange(-4, 4.1, 0.25))
    )
    least = min(np.sqrt(np.abs(power + (overlap * turn).real)).sum() for turn in turns)
    return float(1 - least / np.linalg.norm(to_image(data / unit), axis=0).sum())
