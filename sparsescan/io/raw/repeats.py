"""Find the images, echoes and spokes that a file's counters do not tell apart."""

from dataclasses import replace

import numpy as np
import scipy.signal
import scipy.stats

from sparsescan.errors import InputError
from sparsescan.io.arrays.energy import PEAKED, normalised, peaks
from sparsescan.io.choices import Doubt, option
from sparsescan.io.limits import check_size
from sparsescan.io.raw.epi import VISIBLE, gain
from sparsescan.io.raw.readouts import FREE, REPEAT, Readouts, Role, occurrences
from sparsescan.linalg.fourier import to_profile

_FEWEST_LINES = 8
_LONGEST_CYCLE = 32
_CENTRAL_LINES = 64
_CHANCE = 1e-8
# Averages drift a little, beyond their noise.
_DRIFT = 0.1


def _place(table: np.ndarray) -> list[np.ndarray]:
    return [table[name] for name in ("role", "line", "partition", "slice", "frame", "average")]


def with_free_counters(raw: Readouts, notes: list[str]) -> Readouts:
    """Make frames of the sequence's own counters, where their values repeat the same lines."""
    table = raw.table.copy()
    imaging = table[raw.numbers(Role.IMAGE)]
    if len(np.unique(imaging["line"])) < 2 or not imaging["free"].any():
        return raw

    def distinct(*more: np.ndarray) -> int:
        return int(np.sum(occurrences(*_place(imaging), *more) == 0))

    lines = distinct()
    loops = [
        index
        for index, counter in enumerate(imaging["free"].T)
        if distinct(counter) > lines * max(1, len(np.unique(counter)) / 2)
    ]
    if not loops:
        return raw
    labels = np.unique(table["free"][:, loops], axis=0, return_inverse=True)[1]
    table["frame"][:, FREE] = labels.ravel()
    notes.append("Took the sequence's own loop counters (Ida to Ide, or user) as frames.")
    return replace(raw, table=table)


def with_unlabelled_frames(raw: Readouts, notes: list[str]) -> Readouts:
    """Make frames of readouts that share every counter, unless they agree as averages do."""
    table = raw.table.copy()
    repeat = occurrences(*_place(table), table["segment"])
    numbers = raw.in_slice(None, Role.IMAGE)
    numbers = numbers[(table["frame"][numbers] == table["frame"][numbers[0]]).all(axis=1)]
    counts = np.bincount(repeat[numbers])
    if len(counts) < 2 or np.ptp(counts) or counts[0] < 2:
        return raw
    keys = [table[name][numbers] for name in ("line", "partition", "average", "segment")]
    groups = numbers[np.lexsort([repeat[numbers], *keys])].reshape(-1, len(counts))
    if (table[["coils", "samples"]][groups] == table[["coils", "samples"]][groups[:, :1]]).all():
        lines = (np.array([raw.samples(number) for number in group], complex) for group in groups)
        power, spread = np.transpose([(np.mean(abs(v) ** 2), v.var(0).mean()) for v in lines])
        strongest = power.argmax()
        if spread[strongest] <= PEAKED * np.median(spread) + (_DRIFT / 2) ** 2 * power[strongest]:
            return raw
    split = np.isin(table["role"], (Role.IMAGE, Role.REFERENCE))
    table["frame"][split, REPEAT] = repeat[split]
    notes.append(
        Doubt(
            f"Each line was recorded {len(counts)} times under the same counters, and the records "
            "differ as unlabelled echoes or slices do. Took them as frames, not as averages."
        )
    )
    return replace(raw, table=table)


def check_order(raw: Readouts) -> None:
    """Refuse readouts that cannot be the lines of one Cartesian image, in their counter's order."""
    numbers = raw.in_slice(None, Role.IMAGE)
    table = raw.table[numbers]
    alike = (table["frame"] == table["frame"][0]).all(axis=1) & (
        table["coils"] == table["coils"][0]
    )
    alike &= (table["samples"] == table["samples"][0]) & (table["average"] == table["average"][0])
    middle = np.sort(table["partition"][alike])[alike.sum() // 2]
    numbers = numbers[alike & (table["partition"] == middle)]
    table = raw.table[numbers]
    if len(numbers) < _FEWEST_LINES:
        return
    check_size("a scan", (len(numbers), table["coils"][0], table["samples"][0]))
    lines = normalised(np.array([raw.samples(number) for number in numbers]))
    if not lines.any():
        return
    heights = np.linalg.norm(lines, axis=1).max(axis=1)
    found = None
    if peaks(lines)[2].sharp and np.quantile(heights, 0.25) > heights.max() / 2:
        found = "every readout crosses the centre of k-space, as in a radial or spiral scan"
    # A scanner that is given no labels counts the readouts as they come.
    counted = (np.diff(table["line"]) == 1).all() and not table["reverse"].any()
    undescribed = not table["centre_line"][0] or table["line"][-1] >= raw.space.matrix[1]
    if not found and counted and (raw.placeholder or undescribed):
        found = _zigzag(lines) or _in_turn(lines) or _interleaved(lines)
    if found:
        raise InputError(
            f"the header says Cartesian lines of one image, but {found}. Put Pulseq's .seq file "
            f"beside the data or pass it as {option('sequence')}, which gives the trajectory; "
            f"{option('centred', True)} reads the lines as they are"
        )


def _likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cosine between each pair of (coil, sample) arrays."""
    sizes = np.linalg.norm(first, axis=(1, 2)) * np.linalg.norm(second, axis=(1, 2))
    return np.abs(np.sum(first * second.conj(), axis=(1, 2))) / np.maximum(sizes, 1e-300)


def _zigzag(lines: np.ndarray) -> str | None:
    """Whether the image is tidier with every second line flipped."""
    # Smoothed, so that a few navigators do not pass for the centre.
    sizes = scipy.signal.medfilt(np.linalg.norm(lines, axis=(1, 2)), _FEWEST_LINES - 1)
    start = max(0, int(sizes.argmax()) - _CENTRAL_LINES // 2)
    data = lines[start : start + _CENTRAL_LINES].swapaxes(0, 1)
    odd = np.arange(data.shape[1]) % 2 == 1
    flipped = gain(data, data[..., ::-1], odd) - VISIBLE / 2
    if flipped > 0 and flipped > gain(data, data, odd):
        return "every second readout runs backwards, as in unlabelled EPI or bipolar echoes"
    return None


def _in_turn(lines: np.ndarray) -> str | None:
    power = np.sum(np.abs(lines) ** 2, axis=(1, 2))
    for count in range(2, len(lines) // (2 * _FEWEST_LINES) + 1):
        if len(lines) % count == 0:
            blocks = power.reshape(count, -1)
            tops, length = blocks.argmax(axis=1), blocks.shape[1]
            sharp = blocks.max(axis=1) > PEAKED * np.median(blocks, axis=1)
            if sharp.all() and np.ptp(tops) <= 2 and abs(tops[0] - length / 2) <= length / 4:
                return f"they pass the centre {count} times, as unlabelled slices or frames do"
    return None


def _interleaved(lines: np.ndarray) -> str | None:
    """The changes from one line of an image to the next have no period."""
    power, shapes = np.sum(np.abs(lines) ** 2, axis=1) + 1e-60, np.abs(to_profile(lines))
    total = power.sum(axis=1)
    changes = [
        np.diff(np.log(total)),
        np.diff(power @ np.arange(power.shape[1]) / total),  # the echo's place
        _likeness(lines[:-1], lines[1:]),
        _likeness(shapes[:-1], shapes[1:]),
    ]
    chances = [
        (scipy.stats.kruskal(*(change[start::cycle] for start in range(cycle))).pvalue, cycle)
        for cycle in range(2, min(_LONGEST_CYCLE, len(lines) // _FEWEST_LINES) + 1)
        # RF spoiling has a period too, but then only a line or two of each cycle are the centre.
        if np.median([total[start::cycle].max() for start in range(cycle)]) > total.max() / PEAKED
        for change in changes
        if np.ptp(change) > 1e-6
    ]
    chance, cycle = min(chances, default=(1, 0))
    if chance < _CHANCE:
        return f"they come in cycles of {cycle}, as unlabelled echoes, slices or EPI lines do"
    return None
