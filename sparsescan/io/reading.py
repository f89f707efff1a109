"""Open a scan file."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsescan.errors import InputError, ReliabilityWarning
from sparsescan.io.arrays.companions import (
    FileOrArray,
    Given,
    arrange_maps,
    load_companions,
    usual_base,
)
from sparsescan.io.arrays.scans import array_scan, count_in_arrays, masked
from sparsescan.io.choices import Choices, Doubt
from sparsescan.io.files import PathLike
from sparsescan.io.formats import open_file
from sparsescan.io.raw.cartesian import arranged, cartesian_scan
from sparsescan.io.raw.grid import Grid
from sparsescan.io.raw.noncartesian import noncartesian_scan
from sparsescan.io.raw.readouts import Readouts
from sparsescan.io.raw.repeats import with_free_counters
from sparsescan.io.raw.sequence import with_sequence
from sparsescan.scans.base import Scan
from sparsescan.scans.calibration.gaps import compact
from sparsescan.scans.kspace import KSpace


def read(
    path: PathLike,
    *,
    kind: str | None = None,
    variable: str | None = None,
    axes: str | None = None,
    slice: int | None = None,
    frame: int | None = None,
    centred: bool | None = None,
    mask: FileOrArray | None = None,
    index_base: int | None = None,
    sensitivities: FileOrArray | None = None,
    virtual_coils: int | None = None,
    matrix: FileOrArray | None = None,
    sequence: PathLike | None = None,
) -> Scan:
    """Read one scan from a NumPy, MATLAB, BART, ISMRMRD, fastMRI, twix, UFF or MetaImage file.

    Whatever is left out is worked out from the file, and the scan's `notes` say how. Where the
    file is ambiguous, the error names the argument that settles it.

    Args:
        path: The file.
        kind: "kspace", or "rf" for ultrasound RF and IQ.
        variable: The array that holds the scan, such as "kspace" or "scan.data".
        axes: The array's axes in order, such as "ky,kx,slice,coil" or "frame,line,depth".
        slice: Counted from 0. Left out: the middle one.
        frame: The repetition, echo or time frame, counted from 0. Left out: the first.
        centred: Whether k-space has its centre in the middle of the array, or in its corners.
            For raw data, True takes the header's word for it.
        mask: What was measured, as a file or an array: booleans, 0 and 1, or indices.
        index_base: Whether the mask's indices count from 0 or from 1.
        sensitivities: Coil maps, as a file or an array.
        virtual_coils: Compress to this many coils inside the fit.
        matrix: The matrix whose projections of RF lines the file holds, as a file or an array.
        sequence: The Pulseq .seq file that took raw data. Left out: the one beside them, if any.
    """
    choices = Choices(kind, variable, axes, slice, frame, centred, index_base)
    given = load_companions(mask=mask, sensitivities=sensitivities, matrix=matrix)
    with open_file(path) as contents:
        notes = [f"Read from {Path(path).name}."]
        notes += [note for companion in given.values() for note in companion.notes]
        if isinstance(contents, Readouts):
            raw = _labelled(contents, path, sequence, notes)
            scan = _raw_scan(raw, choices, given, notes)
        elif sequence is not None:
            raise InputError(
                "a sequence is for raw MRI (twix or ISMRMRD), and this file has arrays"
            )
        else:
            scan = array_scan(contents, choices, given, usual_base(path), notes)
        if virtual_coils is not None:
            if not isinstance(scan, KSpace):
                raise InputError("virtual_coils is for Cartesian k-space")
            scan = replace(scan, virtual_coils=virtual_coils)
        # In place, because a copy would check the data, and warn about them, a second time.
        scan._set(notes=tuple(map(str, notes)))
    for note in notes:
        if isinstance(note, Doubt):
            warnings.warn(f"{Path(path).name}: {note}", ReliabilityWarning, stacklevel=2)
    return scan


def count_images(path: PathLike, **options: Any) -> tuple[int, int]:
    """How many slices and frames `read` can pick from, given the same options."""
    choices = Choices(
        **{name: options.get(name) for name in ("kind", "variable", "axes", "centred")}
    )
    given = load_companions(mask=options.get("mask"), matrix=options.get("matrix"))
    with open_file(path) as contents:
        if not isinstance(contents, Readouts):
            return count_in_arrays(contents, choices, given)
        raw, grid = _arranged(contents, path, options)
        slices, frames = raw.stack()
        return len(slices) * (grid.depth if grid else 1), len(frames)


def voxel_size(path: PathLike, **options: Any) -> tuple[float, ...] | None:
    """In mm along the rows, the columns and the slice of `read`'s image, if a raw file says."""
    with open_file(path) as contents:
        if not isinstance(contents, Readouts):
            return None
        raw, grid = _arranged(contents, path, options)
    counts = (grid.partitions, grid.rows, grid.width) if grid else (1, *raw.space.matrix[1:])
    z, y, x = 1e3 * np.divide(raw.space.field_of_view, counts)
    if grid:
        x *= grid.width / grid.columns / max(raw.space.oversampling, 1)
    sizes = (z, y, x) if grid and grid.across_readout else (y, x, z or 1.0)
    return tuple(map(float, sizes)) if all(sizes) else None


def _arranged(
    raw: Readouts, path: PathLike, options: dict[str, Any]
) -> tuple[Readouts, Grid | None]:
    raw = _labelled(raw, path, options.get("sequence"), [])
    if raw.positions is not None:
        return raw, None
    return arranged(raw, Choices(centred=options.get("centred")), [])


def _labelled(
    raw: Readouts, path: PathLike, sequence: PathLike | None, notes: list[str]
) -> Readouts:
    notes += raw.notes
    return with_free_counters(with_sequence(raw, Path(path).expanduser(), sequence, notes), notes)


def _raw_scan(raw: Readouts, choices: Choices, given: Given, notes: list[str]) -> Scan:
    laid_out = choices.variable or choices.axes or choices.centred is False
    if laid_out or choices.kind == "rf" or "matrix" in given:
        raise InputError(
            "this is raw MRI, whose header gives its layout: it takes no kind, variable, axes, "
            "centred or matrix"
        )
    maps = given["sensitivities"].values if "sensitivities" in given else None
    if raw.positions is not None:
        if "mask" in given:
            raise InputError("a mask is for Cartesian scans, and this one has a trajectory")
        return noncartesian_scan(raw, choices, maps, notes)
    scan = cartesian_scan(raw, choices, maps is None, notes)
    if "mask" in given:
        kept = masked(given["mask"], scan.data, 0, "kspace", choices, notes)
        scan = replace(scan, mask=compact(np.logical_and(kept, scan.plane_mask)))
    if maps is not None:
        scan = replace(scan, sensitivities=arrange_maps(maps, scan.data.shape))
    return scan
