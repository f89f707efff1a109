"""Make a scan from the arrays in a file."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.arrays.channels import check_beamformed
from sparsescan.io.arrays.companions import Companion, Given, arrange_maps
from sparsescan.io.arrays.energy import (
    check_cartesian,
    check_image_position,
    depth_looks_horizontal,
    infer_kind,
    uncentred_axes,
)
from sparsescan.io.arrays.layout import Layout, find_layout, volume_to_slices
from sparsescan.io.arrays.masks import blank_unmeasured, fit_mask, infer_mask
from sparsescan.io.arrays.parts import with_joined_axis, with_joined_variables
from sparsescan.io.arrays.variables import (
    COMPANIONS,
    companion_variable,
    count_echo_times,
    kind_from_name,
    listing,
    scan_variable,
)
from sparsescan.io.choices import ALL, Choices, option
from sparsescan.io.limits import MOST_VALUES
from sparsescan.io.stack import Stack
from sparsescan.io.stored import Arrays, Stored
from sparsescan.scans.base import Scan
from sparsescan.scans.calibration.gaps import compact
from sparsescan.scans.kspace import KSpace
from sparsescan.scans.rf import RFProjections, RFSamples


def array_stack(
    arrays: Arrays, choices: Choices, given: Given, usual_base: int | None, notes: list[str]
) -> Stack:
    arrays, name, given = _variables(arrays, choices, given, usual_base, notes)
    if "matrix" in given:
        return _projections(arrays[name], choices, given)
    stored, layout, of_planes = _open_stack(arrays, name, choices, given, notes)
    slices, frames = layout.count("slice"), layout.count("frame")
    phase_axis = stored.phase_axis if choices.axes is None else 0

    def values(place: tuple[int, int]) -> tuple[np.ndarray, Companion | None]:
        data = _checked_values(layout.take(stored, *place))
        if "mask" not in given:
            return data, None
        marks = layout.mask_of(given["mask"], *place)
        return data, replace(marks, values=_one_for_all_coils(marks.values, data.shape))

    def mask_for(
        data: np.ndarray, marks: Companion | None, kind: str, notes: list[str]
    ) -> np.ndarray:
        if marks is None:
            return infer_mask(data, notes)
        return masked(marks, data, 1 if kind == "rf" else phase_axis, kind, choices, notes)

    def settled(place: tuple[int, int], notes: list[str]) -> tuple[str, tuple[int, ...]]:
        """The kind of scan, and the axes whose centre lies at their ends."""
        data, marks = values(place)
        seen = blank_unmeasured(data, marks.values if marks else None)
        if layout.kind is None and np.iscomplexobj(data):
            check_cartesian(seen)
        kind = layout.kind or infer_kind(seen, notes)
        mask = mask_for(data, marks, kind, [])
        _check_finite(data, mask, marks is not None)
        if kind == "rf":
            _check_ultrasound(name, data, mask, choices, given, notes)
            return kind, ()
        moved = uncentred_axes(blank_unmeasured(data, mask), choices.centred, notes)
        check_image_position(_shifted(data, moved), _shifted(mask, moved), notes)
        return kind, moved

    lead = choices.lead(slices, frames)

    @cache
    def common() -> tuple[str, tuple[int, ...]]:
        """One image settles these for all, since a slice outside the object shows nothing."""
        if choices.slice == ALL and slices > 1:  # a damaged slice must not stop the others
            with suppress(InputError):
                return settled(lead, notes)
            return settled((lead[0] - 1, lead[1]), notes)
        return settled(lead, notes)

    def take(number: int, frame: int, notes: list[str]) -> Scan:
        (kind, moved), (data, marks) = common(), values((number, frame))
        mask = mask_for(data, marks, kind, notes)
        _check_finite(data, mask, marks is not None)
        if kind == "rf":
            return RFSamples(data, mask)
        maps = None
        if "sensitivities" in given:
            maps = layout.maps_of(given["sensitivities"].values, number, frame)
            maps = arrange_maps(maps, data.shape)
        data, mask = _shifted(data, moved), compact(_shifted(mask, moved))
        return KSpace(data, mask, sensitivities=maps, phase_axis=phase_axis)

    def as_stored(mask: np.ndarray) -> np.ndarray:
        moved = common()[1]
        return layout.as_stored(np.fft.ifftshift(mask, moved) if moved else mask)

    return Stack(slices, frames, take, as_stored, of_planes)


def _shifted(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return np.fft.fftshift(values, axes) if axes else values


def masked(
    mask: Companion, data: np.ndarray, axis: int, kind: str, choices: Choices, notes: list[str]
) -> np.ndarray:
    return fit_mask(
        mask.values,
        data,
        kind,
        notes,
        usual_axis=axis,
        index_base=choices.index_base,
        usual_base=mask.usual_base,
    )


def _variables(
    arrays: Arrays, choices: Choices, given: Given, usual_base: int | None, notes: list[str]
) -> tuple[Arrays, str, Given]:
    """The file's arrays, the scan's name, and its companions: the user's, or else the file's."""
    arrays = with_joined_variables(arrays, choices.variable)
    projected = "matrix" in given or any(companion_variable(arrays, "matrix", n) for n in arrays)
    name = scan_variable(arrays, choices.variable, vectors=projected)
    if name:
        others = [other for other in arrays if other != name]
        beside = f", beside {listing(arrays, others)}" if others else ""
        notes.append(f"Took the variable '{name}'{beside}.")
    if not projected:
        arrays[name] = with_joined_axis(arrays[name], name, choices)
    notes += arrays[name].notes
    given = dict(given)
    for role in COMPANIONS:
        if role not in given and (found := companion_variable(arrays, role, name)):
            given[role] = Companion(arrays[found].load(), usual_base=usual_base)
            notes.append(f"Took the variable '{found}' as the {role}.")
    return arrays, name, given


def _open_stack(
    arrays: Arrays, name: str, choices: Choices, given: Given, notes: list[str]
) -> tuple[Stored, Layout, bool]:
    """The variable and its layout, with any 3-D encoding turned into slices, or into planes."""
    stored, mask = arrays[name], given["mask"].values if "mask" in given else None
    hint, echoes = kind_from_name(name), count_echo_times(arrays)
    if choices.centred is not None:  # which only k-space can be
        hint = hint or "kspace"
    has_maps = "sensitivities" in given
    layout = find_layout(
        stored, choices, notes, hint=hint, echoes=echoes, has_maps=has_maps, mask=mask
    )
    if "kz" in layout.roles:
        if layout.count("slice") > 1 or choices.centred is False:
            raise InputError("a 3-D scan must be one slab, and centred")
        planes = choices.wants_planes(layout.count("frame"))
        return *volume_to_slices(stored, layout, mask, planes, notes), planes
    # A compressed array is unpacked whole, or in chunks, however little of it is asked for.
    is_all = all(getattr(choices, r) == ALL or layout.count(r) == 1 for r in ("slice", "frame"))
    fits = math.prod(stored.shape) <= MOST_VALUES
    if choices.takes_many and fits and (is_all or not stored.partial):
        stored = replace(stored, fetch=stored.load().__getitem__, partial=True)
    return stored, layout, False


def _checked_values(data: np.ndarray) -> np.ndarray:
    if data.dtype == bool or (data.any() and np.isin(data, (0, 1)).all()):
        raise InputError(f"it holds only 0 and 1, like a mask; give a mask with {option('mask')}")
    return _real_if_possible(data)


def _real_if_possible(values: np.ndarray) -> np.ndarray:
    """Undo the formats that store every number as complex."""
    real = np.iscomplexobj(values) and not values.imag[~np.isnan(values)].any()
    return values.real if real else values


def _one_for_all_coils(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if len(shape) == 2 or mask.shape != shape:
        return mask
    if (mask != mask[0]).any():
        raise InputError("the mask differs between coils, which are always sampled together")
    return mask[0]


def _check_finite(data: np.ndarray, mask: np.ndarray, explicit: bool) -> None:
    bad = np.argwhere(~np.isfinite(data) & mask)
    if len(bad):
        advice = "" if explicit else f"; if they were not measured, pass {option('mask')}"
        raise InputError(
            f"{len(bad):,} measured values are NaN or infinite, the first at "
            f"{tuple(bad[0].tolist())}{advice}"
        )


def _check_ultrasound(
    name: str, data: np.ndarray, mask: np.ndarray, choices: Choices, given: Given, notes: list[str]
) -> None:
    check_beamformed(name, data, bool(mask.all()), notes)
    if "sensitivities" in given or choices.centred is not None:
        raise InputError("sensitivities and centred are for k-space, and this is ultrasound")
    if choices.axes is None and not np.iscomplexobj(data) and depth_looks_horizontal(data):
        notes.append(
            "Took the first axis as depth, but the values oscillate along the second; if that is "
            f"depth, pass {option('axes', 'line,depth')}."
        )


def _projections(stored: Stored, choices: Choices, given: Given) -> Stack:
    if len(given) > 1 or choices.kind == "kspace" or choices.axes or choices.centred is not None:
        raise InputError(
            "a matrix makes this one set of RF projections, which takes no mask, sensitivities, "
            "axes or k-space option"
        )
    data, matrix = (
        _real_if_possible(np.squeeze(array)) for array in (stored.load(), given["matrix"].values)
    )
    frames = data[None]
    if data.ndim == 3:
        first, last = (size == len(matrix) for size in data.shape[1::-1])
        if first == last:
            raise InputError(
                f"frames of projections must be shaped (frame, {len(matrix)}, line) or "
                f"({len(matrix)}, line, frame), and not both; these are {data.shape}"
            )
        frames = data if first else np.moveaxis(data, -1, 0)
    return Stack(1, len(frames), lambda _, frame, __: RFProjections(frames[frame], matrix))
