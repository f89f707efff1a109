"""Open a scan file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsescan.errors import InputError, ReliabilityWarning
from sparsescan.io.arrays.companions import FileOrArray, load_companions, usual_base
from sparsescan.io.arrays.scans import array_stack
from sparsescan.io.arrays.variables import COMPANIONS
from sparsescan.io.choices import ALL, Choices, Doubt, option
from sparsescan.io.files import PathLike
from sparsescan.io.formats import open_file
from sparsescan.io.raw.readouts import Readouts
from sparsescan.io.raw.repeats import with_free_counters
from sparsescan.io.raw.scans import raw_stack
from sparsescan.io.raw.sequence import with_sequence
from sparsescan.io.stack import Stack
from sparsescan.scans.base import Scan
from sparsescan.scans.kspace import KSpace


def read(
    path: PathLike,
    *,
    kind: str | None = None,
    variable: str | None = None,
    axes: str | None = None,
    slice: int | str | None = None,
    frame: int | str | None = None,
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
        slice: Counted from 0, or "all" for a `Series` of the slices. Left out: the middle one.
        frame: The repetition, echo or time frame, counted from 0. Left out: the first. "all" gives
            a `Series` of them; or, from a 3-D scan of one frame, of its planes along the readout.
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
    files: dict[str, Any] = {"mask": mask, "sensitivities": sensitivities, "matrix": matrix}
    with _opened(path, sequence, virtual_coils, **vars(choices), **files) as (stack, notes):
        if stack.of_planes:
            choices = replace(choices, slice=ALL, frame=None)
        slices = choices.pick("slice", stack.slices, notes)
        frames = choices.pick("frame", stack.frames, notes)
        if len(slices) > 1:
            if len(frames) > 1:
                raise InputError(
                    f"a series has one axis, and the file has {len(slices)} slices of "
                    f"{len(frames)} frames; pick one with {option('slice')} or {option('frame')}. "
                    "The command reconstruct takes all of both, slice by slice"
                )
            if (slices := stack.in_order()) != sorted(slices):
                notes.append(f"Put the slices in the order of their positions: {slices}.")
        scan = _noted(stack.gather(slices, frames, notes), notes)
    for note in notes:
        if isinstance(note, Doubt):
            warnings.warn(f"{Path(path).name}: {note}", ReliabilityWarning, stacklevel=2)
    return scan


def mask_as_stored(mask: np.ndarray, path: PathLike, /, **options: Any) -> np.ndarray:
    """A mask of the scan that `read` gives, shaped like one coil, as `read` would take it."""
    with _opened(path, **options) as (stack, _):
        # The planes of a volume are sampled together.
        return stack.as_stored(np.asarray(mask.all(axis=0)) if stack.of_planes else mask)


def survey(path: PathLike, **options: Any) -> Stack:
    """What `read` can pick from, given the same options. The file is closed again."""
    with _opened(path, **options) as (stack, _):
        return stack


def count_images(path: PathLike, **options: Any) -> tuple[int, int]:
    stack = survey(path, **options)
    return stack.slices, stack.frames


def read_slices(path: PathLike, **options: Any) -> Iterator[tuple[int, Scan | InputError]]:
    """Each slice by position, read only when it is asked for; or why it cannot be read."""
    options["slice"] = ALL
    with _opened(path, **options) as (stack, notes):
        frames = Choices(frame=options.get("frame")).pick("frame", stack.frames, notes)
        for number in stack.in_order():
            own = [f"Took slice {number} of {stack.slices}, counted from 0."]
            try:
                found: Scan | InputError = _noted(stack.gather([number], frames, own), notes + own)
            except (InputError, OSError) as error:  # such as a chunk of HDF5 that will not unpack
                found = InputError(str(error))
            yield number, found


def _noted(scan: Scan, notes: list[str]) -> Scan:
    # In place, because a copy would check the data, and warn about them, a second time.
    scan._set(notes=tuple(map(str, notes)))
    return scan


@contextmanager
def _opened(
    path: PathLike, sequence: PathLike | None = None, virtual_coils: int | None = None, **rest: Any
) -> Iterator[tuple[Stack, list[str]]]:
    sources = {role: rest.pop(role, None) for role in COMPANIONS}
    choices, given = Choices(**rest), load_companions(**sources)
    with open_file(path) as contents:
        notes = [f"Read from {Path(path).name}."]
        notes += [note for companion in given.values() for note in companion.notes]
        if isinstance(contents, Readouts):
            notes += contents.notes
            raw = with_sequence(contents, Path(path).expanduser(), sequence, notes)
            stack = raw_stack(with_free_counters(raw, notes), choices, given, notes)
        elif sequence is not None:
            raise InputError(
                "a sequence is for raw MRI (twix or ISMRMRD), and this file has arrays"
            )
        else:
            stack = array_stack(contents, choices, given, usual_base(path), notes)

        def compressed(*place: Any) -> Scan:
            if not isinstance(scan := stack.take(*place), KSpace):
                raise InputError("virtual_coils is for Cartesian k-space")
            return replace(scan, virtual_coils=virtual_coils)

        yield (stack if virtual_coils is None else replace(stack, take=compressed)), notes
