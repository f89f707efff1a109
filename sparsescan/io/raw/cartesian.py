"""Make a scan from Cartesian readouts."""

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.arrays.energy import check_image_position
from sparsescan.io.choices import Choices, option
from sparsescan.io.raw.centres import centred
from sparsescan.io.raw.epi import check_ghost, forwards, without_ghost
from sparsescan.io.raw.grid import Grid, sort_readouts
from sparsescan.io.raw.noise import noise_covariance
from sparsescan.io.raw.readouts import Readouts, Role, occurrences
from sparsescan.io.raw.reference import borrowed_maps, checked_reference, needs_maps
from sparsescan.io.raw.repeats import check_order, with_unlabelled_frames
from sparsescan.scans.calibration.gaps import compact
from sparsescan.scans.calibration.reference import noise_from_reference
from sparsescan.scans.kspace import KSpace


def arranged(raw: Readouts, choices: Choices, notes: list[str]) -> tuple[Readouts, Grid]:
    """Readouts that are ready to be sorted, checked against their header, and their grid."""
    raw.stack()
    raw = forwards(raw, notes)
    if not (choices.centred or raw.from_sequence):
        check_order(raw)
    if len(np.unique(raw.table["line"][raw.numbers(Role.IMAGE)])) < 2:
        raise InputError(
            "every readout has the same line number, so k-space cannot be sorted; for Pulseq "
            f"data, pass the .seq file as {option('sequence')}"
        )
    if not raw.from_sequence:
        raw = centred(raw, bool(choices.centred), notes)
    raw = with_unlabelled_frames(without_ghost(raw, notes), notes)
    raw = checked_reference(raw, notes)
    return raw, Grid.of(raw.table[raw.numbers(Role.IMAGE)], raw.space)


def cartesian_scan(
    raw: Readouts,
    grid: Grid,
    number: int,
    frame: int,
    borrowed: dict | None,
    is_lead: bool,
    notes: list[str],
) -> KSpace:
    """`borrowed` keeps the maps of each slice once they are found. With None, none are sought."""
    place = divmod(number, grid.depth)
    numbers = raw.select(place[0], frame, notes)
    numbers = numbers[np.argsort(raw.table["role"][numbers], kind="stable")]
    reference = raw.table["role"][numbers] == Role.REFERENCE
    if reference.any():
        places = grid.places(raw.table[numbers])
        # Those whose line has no imaging readout.
        new = occurrences(places) == occurrences(places, reference)
        numbers = numbers[new]
        notes.append(f"Used {np.sum(new & reference)} calibration readouts as measurements too.")
    table = raw.table[numbers]
    data, mask, counts = sort_readouts(raw, numbers, grid, place[1])
    notes += _describe(table, grid, counts)
    covariance = noise_covariance(raw, numbers[0], grid.columns / grid.width, notes)
    covariance = None if covariance is None else np.mean(1 / counts) * covariance
    found = None
    if borrowed is not None and len(data) > 1:
        key = number, len(data)
        if key not in borrowed and needs_maps(raw, mask):
            borrowed.clear()  # slices come one after another
            borrowed[key] = borrowed_maps(raw, numbers, mask, grid, place, covariance, notes)
        found = borrowed.get(key)
    if found and covariance is None and found.centre and np.isfinite(data).all():
        gain = np.mean(1 / counts) / (table["dwell"][0] or 1)
        centre = np.sqrt(gain) * found.centre[0], found.centre[1]
        if (covariance := noise_from_reference(data, mask, *centre)) is not None:
            notes.append("Estimated the noise from the same readouts, whose image has empty parts.")
    scan = KSpace(
        data[0] if len(data) == 1 else data,
        compact(mask),
        noise_covariance=covariance,
        sensitivities=found.maps if found else None,
    )
    if is_lead:
        check_image_position(data, mask, notes)
        navigators = raw.table["reverse"][raw.in_slice(place[0], Role.NAVIGATOR)]
        if not grid.across_readout and len(np.unique(navigators)) < 2:
            backwards = np.isin(np.arange(grid.rows), grid.places(table[table["reverse"]])[:, 1])
            check_ghost(data, backwards, notes)
    return scan


def _describe(table: np.ndarray, grid: Grid, counts: np.ndarray) -> list[str]:
    notes = []
    if grid.columns < grid.width:
        notes.append(f"Removed readout oversampling: {grid.width} samples became {grid.columns}.")
    if table["skipped"].any():
        notes.append("Left out the samples that the header marks as invalid.")
    if table["samples"].min() < grid.width:
        notes.append("Placed short readouts by their centre sample, and left the rest empty.")
    if table["reverse"].any():
        notes.append("Flipped reversed readouts.")
    if grid.across_readout:
        notes.append("A 3-D scan: slices run along the readout, in (kz, ky).")
    elif grid.partitions > 1:
        notes.append("A 3-D scan: slices come from a Fourier transform along kz.")
    if counts.min() < counts.max():
        notes.append(
            f"Averaged {counts.min()} to {counts.max()} readouts a line; the models take every "
            "line to be equally noisy."
        )
    elif counts[0] > 1:
        notes.append(f"Averaged {counts[0]} readouts a line.")
    return notes
