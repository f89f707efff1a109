"""Give readouts the trajectory and labels of the Pulseq sequence that took them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.choices import Doubt, option
from sparsescan.io.files import PathLike
from sparsescan.io.raw.readouts import (
    ECHO,
    MULTIBAND,
    PHASE,
    REPETITION,
    SET,
    Readouts,
    Role,
    Space,
    occurrences,
    valid_samples,
)
from sparsescan.io.readers.pulseq import Sequence, read_sequence, signature

_FRAME_LABELS = {"REP": REPETITION, "PHS": PHASE, "SET": SET, "ECO": ECHO}
# How far from a grid point, in steps, a sample may lie and still count as on it.
_ON_GRID = 0.1


def with_sequence(raw: Readouts, data: Path, given: PathLike | None, notes: list[str]) -> Readouts:
    """With the sequence `given`, or else the one beside the file `data`, if there is one."""
    if given is not None and not isinstance(given, str | Path):
        raise InputError(f"sequence must be the path of a .seq file, not a {type(given).__name__}")
    path = _beside(raw, data) if given is None else Path(given).expanduser()
    if path is None:
        if raw.placeholder:
            notes.append(f"Pulseq data without their .seq file; {option('sequence')} names it.")
        return raw
    try:
        sequence = read_sequence(path)
        numbers, events, starts = _matched(raw, sequence)
    except (InputError, ImportError) as error:
        if given is None:  # its counters may well be enough
            notes.append(Doubt(f"Did not use the sequence {path.name} beside the data: {error}."))
            return raw
        if isinstance(error, ImportError):
            raise
        raise InputError(f"the sequence {path}: {error}") from error
    notes.append(f"Took the trajectory and labels from {path.name}.")
    if len({raw.sequence_marks[1], signature(path)} - {""}) > 1:
        notes.append(Doubt(f"By its hash, {path.name} is not the sequence that the scanner ran."))
    paths = {
        number: sequence.path[start:][valid_samples(raw.table[number])]
        for number, start in zip(numbers.tolist(), starts, strict=True)
    }
    excitation = np.full(len(raw.table), -1)
    runs = occurrences(starts)
    excitation[numbers] = sequence.excitation[events] + runs * (sequence.excitation.max() + 1)
    raw = replace(raw, table=_labelled(raw.table, numbers, events, runs, sequence))
    raw.stack()
    raw = _placed(raw, paths, sequence, notes)
    _number_echoes(raw, paths, excitation, "ECO" in sequence.labels)
    return raw


def _beside(raw: Readouts, data: Path) -> Path | None:
    if raw.has_path:
        return None
    name, wanted = raw.sequence_marks
    names = [f"{data.stem}.seq".lower(), re.split(r"[/\\]", name)[-1].lower()]
    try:
        files = sorted(
            f for f in data.parent.iterdir() if f.suffix.lower() == ".seq" and f.is_file()
        )
        signed = [file for file in files if wanted and signature(file) == wanted]
    except OSError:  # a folder may be closed to listing
        return None
    return next(iter(signed + [f for name in names for f in files if f.name.lower() == name]), None)


def _matched(raw: Readouts, sequence: Sequence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The readouts that the sequence took, and each one's event and first sample in it.

    The scanner may add noise scans and others, cut long events up, and run it all many times.
    """
    role, lengths = raw.table["role"], raw.table["samples"] + raw.table["skipped"].sum(axis=1)
    bounds = np.cumsum(sequence.lengths)
    in_this_scan = np.arange(len(role)) <= np.flatnonzero(role != Role.NOISE).max(initial=-1)
    for taken in (role >= 0, in_this_scan, role != Role.NOISE, role == Role.IMAGE):
        ends = np.cumsum(lengths[taken])
        if len(ends) and ends[-1] % bounds[-1] == 0:
            every = bounds + np.arange(0, ends[-1], bounds[-1])[:, None]
            if np.isin(every, ends).all():
                starts = (ends - lengths[taken]) % bounds[-1]
                return np.flatnonzero(taken), np.searchsorted(bounds, starts, "right"), starts
    raise InputError(
        f"it takes {len(bounds):,} readouts with {bounds[-1]:,} samples in all, and the data hold "
        f"{np.sum(role != Role.NOISE):,} with {lengths[role != Role.NOISE].sum():,}"
    )


def _labelled(
    table: np.ndarray, numbers: np.ndarray, events: np.ndarray, runs: np.ndarray, sequence: Sequence
) -> np.ndarray:
    labels = {name: values[events] for name, values in sequence.labels.items()}

    def flagged(name: str) -> np.ndarray:
        return labels.get(name, np.zeros(len(events))) != 0

    if flagged("SMS").any():
        raise InputError(MULTIBAND)
    table, rows = table.copy(), table[numbers]
    unexcited = (sequence.excitation[events] < 0) & (sequence.excitation.max() >= 0)
    rows["role"] = np.select(
        [flagged("NOISE") | unexcited, flagged("NAV"), flagged("REF") & ~flagged("IMA")],
        [Role.NOISE, Role.NAVIGATOR, Role.REFERENCE],
        rows["role"],
    )
    by_frequency = np.unique(sequence.frequency[events].round(), return_inverse=True)[1]
    rows["slice"] = labels.get("SLC", by_frequency)
    rows["dwell"] = sequence.dwell[events]
    for name, field in (("LIN", "line"), ("PAR", "partition"), ("AVG", "average")):
        rows[field] = labels.get(name, rows[field])
    for name, index in _FRAME_LABELS.items():
        rows["frame"][:, index] = labels.get(name, rows["frame"][:, index])
    if runs.any():
        own = labels.get("REP", np.zeros_like(runs))
        rows["frame"][:, REPETITION] = own + runs * (own.max() + 1)
    table[numbers] = rows
    return table


def _placed(
    raw: Readouts, paths: dict[int, np.ndarray], sequence: Sequence, notes: list[str]
) -> Readouts:
    """On a Cartesian grid if the imaging readouts lie on one, and otherwise on their path."""
    imaging = [paths[number] for number in raw.numbers(Role.IMAGE)]
    size = sequence.field_of_view
    if size is None:
        step = max(np.linalg.norm(np.diff(path, axis=0), axis=1).max(initial=0) for path in imaging)
        if not step:
            raise InputError(
                "the sequence plays no gradient while it samples, so it makes no image"
            )
        size = np.full(3, 1 / step)
        notes.append(
            f"The sequence gives no FOV; took {1e3 / step:.4g} mm from its sample spacing."
        )
    spans = np.array([np.ptp(path, axis=0) for path in imaging]).max(axis=0) * size
    reach = np.ptp(np.concatenate(imaging), axis=0) * size
    z = 2 if reach[2] < 0.5 or (reach.min() >= 0.5 and spans[2] < 0.5) else int(reach.argmin())
    x, y = (axis for axis in range(3) if axis != z)
    axes = [z, x, y] if spans[x] < 1 < spans[y] else [z, y, x]
    cells = {number: (path * size)[:, axes] for number, path in paths.items()}
    if on_grid := _cartesian(raw, cells, size[axes], sequence):
        return on_grid
    farthest = np.abs(np.concatenate(imaging)[:, [y, x]]).max(axis=0)
    # Square pixels where the path is round, though no spoke need lie along an axis.
    radius = np.linalg.norm(np.concatenate(imaging)[:, [y, x]], axis=1).max()
    farthest = np.full(2, radius) if radius < 1.1 * farthest.min() else farthest
    rows, columns = 2 * np.ceil(farthest * size[[y, x]] - _ON_GRID).astype(int)
    space = Space((1 + int(reach[z] >= 0.5), int(rows), int(columns)), 1.0, tuple(size[[z, y, x]]))
    pixel = size[[x, y]] / np.maximum((columns, rows), 1)
    return replace(
        raw,
        space=space,
        positions=lambda number: paths[number][:, [x, y]] * pixel,
        from_sequence=True,
    )


def _cartesian(
    raw: Readouts, cells: dict[int, np.ndarray], size: np.ndarray, sequence: Sequence
) -> Readouts | None:
    """`cells` are each readout's (kz, ky, kx), in cycles per field of view."""
    table = raw.table.copy()
    numbers = np.array([number for number in cells if table["role"][number] != Role.NOISE])
    imaging = table["role"][numbers] == Role.IMAGE
    if any(cells[number][:, :2].std(axis=0).max() > _ON_GRID for number in numbers[imaging]):
        return None
    size = size.copy()
    for axis, (name, label) in enumerate((("partition", "PAR"), ("line", "LIN"))):
        places = np.array([np.median(cells[number][:, axis]) for number in numbers])
        step = _step(places[imaging], sequence.field_of_view is not None)
        if step is None:
            return None
        size[axis] /= step
        origin = places[imaging][np.abs(places[imaging]).argmin()]
        steps = np.round((places - origin) / step).astype(int) + int(np.floor(origin / step + 0.25))
        lines = table[name][numbers] if label in sequence.labels else steps - steps[imaging].min()
        centre = lines[imaging][np.abs(steps[imaging]).argmin()] - np.floor(origin / step + 0.25)
        table[name][numbers] = lines
        table[f"centre_{name}"][numbers] = _tidy(centre, lines[imaging].max() + 1)
    along = {number: cells[number][:, 2] for number in numbers.tolist()}
    table["reverse"][numbers] = [len(kx) > 1 and kx[-1] < kx[0] for kx in along.values()]
    if "LIN" in sequence.labels and table["reverse"][numbers[imaging]].all():
        # The labels set the image's orientation, as they do without the sequence.
        along = {number: -kx for number, kx in along.items()}
        table["reverse"][numbers] ^= True
    kinds = table[["reverse", "samples"]]
    first: dict[tuple[bool, int], np.ndarray] = {}
    for number in numbers[imaging]:
        like = first.setdefault(kinds[number].item(), along[number])
        if len(like) < 2 or np.abs(along[number] - like).max() > 5 * _ON_GRID:
            return None
    gaps = np.abs(np.concatenate([np.diff(kx) for kx in first.values()]))
    even = np.ptp(gaps) < 0.01 * gaps.max()
    oversampling = 1 / gaps.mean() if even else 2.0
    width = 4 * round(max(np.abs(kx).max() for kx in first.values()))
    for number, kx in along.items():
        centre = np.floor(0.75 - kx.min(initial=0) * oversampling)
        table["centre_sample"][number] = centre
    if even:
        width, lead = 0, numbers[imaging][0]
        centre = table["centre_sample"][lead]
        table["centre_sample"][numbers] += _tidy(centre, table["samples"][lead]) - centre
    table["ramped"][numbers] = not even
    table["off_centre"] = 0
    space = Space((0, 0, width), oversampling, (size[0], size[1], size[2] * oversampling))
    return replace(
        raw,
        table=table,
        space=space,
        reference_space=space if raw.reference_space else None,
        positions=None,
        ramps=lambda number: along[number] * oversampling,
        from_sequence=True,
    )


def _step(places: np.ndarray, known: bool) -> float | None:
    """The step of the grid that these positions lie on: 1, if the field of view explains them."""
    gaps = np.diff(np.sort(places))
    gaps = gaps[gaps > _ON_GRID]
    if not len(gaps):
        return 1.0
    smallest = np.ptp(places) / np.round(gaps / gaps.min()).sum()
    for step in (1.0, smallest) if known else (smallest,):
        steps = (places - places[0]) / step
        if np.abs(steps - steps.round()).max() <= _ON_GRID:
            return float(step)
    return None


def _tidy(centre: float, length: int) -> int:
    """The middle for a centre one step from it, which would otherwise widen the matrix by two."""
    return length // 2 if length % 2 == 0 and centre == length // 2 - 1 else int(centre)


def _number_echoes(
    raw: Readouts, paths: dict[int, np.ndarray], excitation: np.ndarray, labelled: bool
) -> None:
    """Within one excitation, readouts of the same line are echoes, or EPI's navigators."""
    table, numbers = raw.table, raw.numbers(Role.IMAGE, Role.REFERENCE)
    if raw.positions is None:
        keys = np.column_stack([table["line"], table["partition"]])
        for train in np.split(numbers, np.flatnonzero(np.diff(excitation[numbers])) + 1):
            same = (keys[train] == keys[train[0]]).all(axis=1)
            leading = same.argmin()
            if len(np.unique(table["reverse"][train[:leading]])) == 2 and same[leading:].any():
                table["role"][train[:leading]] = Role.NAVIGATOR
        numbers = raw.numbers(Role.IMAGE, Role.REFERENCE)
        keys = keys[numbers]
    else:
        size = max(raw.space.field_of_view)
        ends = (np.round(paths[number][[0, -1]] * size).tolist() for number in numbers)
        keys = np.array([sorted(pair) for pair in ends]).reshape(len(numbers), -1)
    if not labelled:
        rest = (table[name][numbers] for name in ("role", "slice", "frame", "average"))
        table["frame"][numbers, ECHO] += occurrences(excitation[numbers], keys, *rest)
