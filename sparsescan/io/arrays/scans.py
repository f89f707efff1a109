"""Make a scan from the arrays in a file."""

from dataclasses import replace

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
from sparsescan.io.choices import Choices, option
from sparsescan.io.stored import Arrays, Stored
from sparsescan.scans.base import Scan
from sparsescan.scans.calibration.gaps import compact
from sparsescan.scans.kspace import KSpace
from sparsescan.scans.rf import RFProjections, RFSamples


def count_in_arrays(arrays: Arrays, choices: Choices, given: Given) -> tuple[int, int]:
    arrays, name, given = _variables(arrays, choices, given, None, [])
    if "matrix" in given:
        return 1, 1
    _, layout = _open_stack(arrays, name, choices, given, [])
    return layout.count("slice"), layout.count("frame")


def array_scan(
    arrays: Arrays, choices: Choices, given: Given, usual_base: int | None, notes: list[str]
) -> Scan:
    arrays, name, given = _variables(arrays, choices, given, usual_base, notes)
    if "matrix" in given:
        return _projections(arrays[name], choices, given)
    stored, layout = _open_stack(arrays, name, choices, given, notes)
    place = [choices.pick(role, layout.count(role), notes) for role in ("slice", "frame")]
    data = _checked_values(layout.take(stored, *place))

    def like_data(values: np.ndarray) -> np.ndarray:
        """Put an array that is stored as the data are, or as one plane of them is, in order."""
        other = Stored.of(values)
        if other.long_axes == layout.sizes:
            return layout.take(other, *place)
        swapped = layout.roles.index("row") > layout.roles.index("column")
        return np.squeeze(values).T if swapped and other.long_axes == data.shape[:-3:-1] else values

    marks = (
        _one_for_all_coils(like_data(given["mask"].values), data.shape) if "mask" in given else None
    )
    if layout.kind is None and np.iscomplexobj(data):
        check_cartesian(blank_unmeasured(data, marks))
    kind = layout.kind or infer_kind(blank_unmeasured(data, marks), notes)
    phase_axis = stored.phase_axis if choices.axes is None else 0
    if marks is not None:
        mask = masked(
            replace(given["mask"], values=marks),
            data,
            1 if kind == "rf" else phase_axis,
            kind,
            choices,
            notes,
        )
    else:
        mask = infer_mask(data, notes)
    _check_finite(data, mask, "mask" in given)
    if kind == "rf":
        check_beamformed(name, data, bool(mask.all()), notes)
        return _ultrasound(data, mask, choices, given, notes)
    moved = uncentred_axes(blank_unmeasured(data, mask), choices.centred, notes)
    if moved:
        data, mask = np.fft.fftshift(data, moved), np.fft.fftshift(mask, moved)
    check_image_position(data, mask, notes)
    maps = None
    if "sensitivities" in given:
        maps = arrange_maps(like_data(given["sensitivities"].values), data.shape)
    return KSpace(data, compact(mask), sensitivities=maps, phase_axis=phase_axis)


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
) -> tuple[Stored, Layout]:
    """The variable and its layout, with any 3-D encoding turned into slices."""
    stored, mask = arrays[name], given["mask"].values if "mask" in given else None
    hint, echoes = kind_from_name(name), count_echo_times(arrays)
    if choices.centred is not None:  # which only k-space can be
        hint = hint or "kspace"
    layout = find_layout(stored, choices, notes, hint=hint, echoes=echoes, mask=mask)
    if "kz" not in layout.roles:
        return stored, layout
    if layout.count("slice") > 1 or choices.centred is False:
        raise InputError("a 3-D scan must be one slab, and centred")
    frames = range(layout.count("frame"))
    stored.check_size()
    stack = np.stack(
        [volume_to_slices(layout.take(stored, 0, f), [] if f else notes) for f in frames]
    )
    roles = (*("frame", "slice", "coil")[: stack.ndim - 2], "row", "column")
    sliced = Stored.of(stack, axes=roles, kind="kspace")
    return sliced, find_layout(sliced, Choices(), notes)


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


def _ultrasound(
    data: np.ndarray,
    mask: np.ndarray,
    choices: Choices,
    given: Given,
    notes: list[str],
) -> RFSamples:
    if "sensitivities" in given or choices.centred is not None:
        raise InputError("sensitivities and centred are for k-space, and this is ultrasound")
    if choices.axes is None and not np.iscomplexobj(data) and depth_looks_horizontal(data):
        notes.append(
            "Took the first axis as depth, but the values oscillate along the second; if that is "
            f"depth, pass {option('axes', 'line,depth')}."
        )
    return RFSamples(data, mask)


def _projections(stored: Stored, choices: Choices, given: Given) -> RFProjections:
    settings = (choices.axes, choices.slice or None, choices.frame or None, choices.centred)
    if len(given) > 1 or choices.kind == "kspace" or any(s is not None for s in settings):
        raise InputError(
            "a matrix makes this one set of RF projections, which takes no mask, sensitivities, "
            "axes, slice, frame or k-space option"
        )
    data, matrix = (np.squeeze(array) for array in (stored.load(), given["matrix"].values))
    return RFProjections(_real_if_possible(data), _real_if_possible(matrix))
