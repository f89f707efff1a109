"""Local impulse responses, their widths, and maps of those."""

import numpy as np
from numpy.typing import ArrayLike

from sparsescan.errors import InputError
from sparsescan.fitting import Fit
from sparsescan.inference.impulses.responses import own_widths
from sparsescan.inference.impulses.widths import ResolutionMap, axis_widths
from sparsescan.models.roughness import MRIScan, Roughness
from sparsescan.resolution.arguments import (
    checked_pixels,
    chosen_part,
    fixed_weights,
    impulses_of,
    pixels_with_signal,
    warn_if_too_wide,
)
from sparsescan.scans.base import finite

_MAPPED_PIXELS = 1024


def local_impulse_response(
    scan: MRIScan,
    model: Roughness | Fit,
    pixel: ArrayLike,
    part: str = "real",
    method: str = "fast",
) -> np.ndarray:
    """How the reconstruction changes when one pixel of the object rises by 1, or by 1j.

    The answer is a complex image. The impulse's own part is the blur, and the other is cross-talk.

    Args:
        scan: Its sampling and maps are read, not its samples.
        model: `Roughness` with numbers for both weights, or a fit of that model.
        pixel: (row, column).
        part: "real" or "imag": the impulse.
        method: "exact" solves by conjugate gradients. "circulant" is Olafsson's closed form,
            which takes the scan as shift-invariant near the pixel. "fast" corrects that form on a
            small patch, and solves in full where it estimates that the patch is not enough. All
            three agree for one Cartesian coil.
    """
    return local_impulse_responses(scan, model, [pixel], part, method)[0]  # type: ignore[arg-type]


def local_impulse_responses(
    scan: MRIScan,
    model: Roughness | Fit,
    pixels: ArrayLike,
    part: str = "real",
    method: str = "fast",
) -> np.ndarray:
    """`local_impulse_response` at many pixels, which share its set-up: (pixel, row, column).

    `pixels` are (row, column) pairs, or a boolean image. The other arguments are that function's.
    """
    weights, parts = fixed_weights(model), chosen_part(part)
    impulses = impulses_of(scan, method)
    chosen = pixels_with_signal(pixels, impulses)
    responses = np.empty((len(chosen), *scan.image_shape), complex)
    widths = []
    for place, found in impulses.responses(chosen, weights, method, parts):
        responses[place] = found[0]
        widths.append(own_widths(found, chosen[place], parts))
    warn_if_too_wide(impulses, widths, method)
    return responses


def resolution_map(
    scan: MRIScan, model: Roughness | Fit, pixels: ArrayLike | None = None, method: str = "fast"
) -> ResolutionMap:
    """The FWHM and the cross-talk of both parts at many pixels, without keeping the responses.

    Left out, `pixels` are an even grid of at most 1,024 over the object. `model` and `method`
    are as for `local_impulse_response`.
    """
    weights, impulses = fixed_weights(model), impulses_of(scan, method)
    chosen = impulses.grid(_MAPPED_PIXELS) if pixels is None else pixels
    found = impulses.resolution(pixels_with_signal(chosen, impulses), weights, method)
    warn_if_too_wide(impulses, [found.fwhm_real, found.fwhm_imag], method)
    return found


def fwhm(response: ArrayLike, pixel: ArrayLike | None = None, axis: int | None = None) -> float:
    """The full width at half maximum in pixels, by linear interpolation: 1 for a lone pixel.

    Args:
        response: An image, which wraps round. Of a complex one, the impulse's own part.
        pixel: Where the peak is. Left out: at the largest value.
        axis: 0 for the width down the column, 1 along the row. Left out: the mean of the two.
    """
    image = finite("the response", response)
    if image.ndim != 2 or not image.size:
        raise InputError(f"the response must be one image, not an array of shape {image.shape}")
    if axis not in (None, 0, 1):
        raise InputError(f"axis must be 0, 1 or None, not {axis!r}")
    if np.iscomplexobj(image):
        # Cross-talk can be the higher of the two, but it is odd: its trough matches its peak.
        image = max(image.real, image.imag, key=lambda part: abs(part.max() + part.min()))
    peak = np.unravel_index(image.argmax(), image.shape) if pixel is None else pixel
    widths = axis_widths(image, *checked_pixels([peak], image.shape)[0])  # type: ignore[arg-type]
    width = widths.mean() if axis is None else widths[axis]
    if np.isnan(width):
        raise InputError("the response has no FWHM: it has no positive peak that falls to half")
    return float(width)
