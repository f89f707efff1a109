"""Cartesian problems whose site lies on a finer grid than the scan's image.

On its own grid, k-space wraps round: its two ends are neighbours, and every sharp edge rings. An
object's k-space goes on instead, and on a finer grid its edges are as sparse as a prior expects.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import PLANE
from sparsescan.operators.cartesian import Cartesian
from sparsescan.operators.gram import Gram
from sparsescan.operators.site import SiteOperator, uneven
from sparsescan.operators.subpixels import Refined, Subpixels, resized
from sparsescan.scans.calibration.sharpness import estimate_blur, has_edges_between_pixels
from sparsescan.scans.problem import Problem

# Real scans gain next to nothing more from 1.5.
_FINER = 1.25


def refined(frames: Sequence[Problem], is_required: bool) -> Sequence[Problem]:
    """On one grid, finer along the undersampled axes. Unless required, only where that helps."""
    scans = [frame.operator.inner for frame in frames]
    if not all(isinstance(scan, Cartesian) for scan in scans):
        if is_required:
            raise InputError("subpixels=True is for Cartesian MRI scans")
        return frames
    if not is_required and all(scan.mask.all() for scan in scans):
        return frames
    if not is_required and has_edges_between_pixels(frames):
        note = "The image's edges lie between its pixels, as a drawn phantom's do: no subpixels."
        return [replace(frame, _notes=(*frame._notes, note)) for frame in frames]
    gapped = [scan for scan in scans if not scan.mask.all()] or scans
    axes = tuple(sorted({axis for scan in gapped for axis in scan.axes}))
    blur = estimate_blur(frames)
    return [_refined(frame, axes, blur) for frame in frames]


def _refined(problem: Problem, axes: tuple[int, ...], blur: float) -> Problem:
    grid, inner = _subpixels(problem._phase, axes, blur), problem.operator.inner
    scan = replace(inner, sensitivities=inner.sensitivities * problem._phase.conj())
    shape, maps = grid.phase.shape, scan.sensitivities.reshape(-1, *grid.shape)
    rows, columns = (
        np.arange(new) * old // new for new, old in zip(shape, grid.shape, strict=True)
    )
    nearest = maps[:, rows[:, None], columns]
    # The response's peak goes with the maps, so that the weights are at most 1, like a mask's.
    peak, pattern = grid.response.max(), resized(np.fft.ifftshift(1.0 * scan.mask), shape)
    weights = np.fft.fftshift(pattern * (grid.response / peak) ** 2)
    near = Gram.of_mask(weights, peak * nearest * grid.phase)
    is_even = all(np.allclose(maps, maps.take([0], axis), 1e-9, 0) for axis in axes)
    operator = Refined(scan, grid, near.convolution() if is_even else None)
    note = f"The object is modelled on {shape[0]}×{shape[1]} subpixels"
    note += f", under an estimated blur of {blur} pixels that is taken as known." if blur else "."
    return replace(
        problem,
        operator=SiteOperator(operator, scan.mask, near.spectrum, uneven(near.gain), 2),
        shape=(2, *shape),
        _subpixels=grid,
        _notes=(*problem._notes, note),
    )


def _subpixels(phase: np.ndarray, axes: tuple[int, ...], blur: float) -> Subpixels:
    shape, response = list(phase.shape), np.ones((1, 1))
    for axis in axes:
        size = phase.shape[axis]
        shape[axis] = scipy.fft.next_fast_len(int(np.ceil(_FINER * size)))
        own = np.exp(-2 * (np.pi * blur * np.fft.fftfreq(size)) ** 2) * np.sqrt(size / shape[axis])
        own = resized(own[None], (1, shape[axis]))
        response = response * (own if axis == PLANE[1] else own.T)
    finer = scipy.fft.ifft2(resized(scipy.fft.fft2(phase), tuple(shape)))
    return Subpixels(np.exp(1j * np.angle(finer)), response, phase.shape, axes)
