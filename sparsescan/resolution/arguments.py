"""Checks of what the resolution functions are given."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from sparsescan.errors import InputError, ReliabilityWarning
from sparsescan.fitting import Fit
from sparsescan.inference.impulses.responses import METHODS, Impulses
from sparsescan.models.hyperparameters import is_inferred
from sparsescan.models.roughness import SCALARS, MRIScan, Roughness
from sparsescan.results.tree import entry, group

# Below this share of the strongest pixel's power, a response is rounding error.
_NO_SIGNAL = 1e-12
_WIDEST_APPROXIMATED = 4.0


def impulses_of(scan: MRIScan, method: str) -> Impulses:
    Roughness().check_scan(scan)
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    for problem in scan.problems():
        warnings.warn(problem, ReliabilityWarning, stacklevel=3)
    return Impulses(scan)


def warn_if_too_wide(impulses: Impulses, widths: ArrayLike, method: str) -> None:
    wide = ~(np.asarray(widths) <= _WIDEST_APPROXIMATED)
    if method != "exact" and not impulses.gram.is_circulant and wide.any():
        warnings.warn(
            f"{wide.sum()} of {wide.size} responses are wider than {_WIDEST_APPROXIMATED:g} "
            f"pixels, where method='{method}' can be off by tens of percent. Use method='exact'.",
            ReliabilityWarning,
            stacklevel=3,
        )


def fixed_weights(model: Roughness | Fit) -> np.ndarray:
    """(β₁, β₂) of a model, or a fit's: those given or learned, or their posterior means."""
    if isinstance(model, Fit) and entry(model.idata, "model")["name"] == Roughness.name:
        values = {**group(model.idata, "constant_data"), **group(model.idata, "posterior")}
        return np.array([float(values[name].mean()) for name in SCALARS[:2]])
    if not isinstance(model, Roughness):
        raise InputError(
            "an impulse response needs a linear reconstruction: pass ss.models.Roughness("
            "beta_real, beta_imag) with numbers for both weights, or a fit of that model"
        )
    for name in SCALARS[:2]:
        if getattr(model, name) is None or is_inferred(getattr(model, name)):
            raise InputError(
                f"{name} must be a fixed number to give an impulse response; to use inferred "
                "weights, pass the fit in place of the model"
            )
    return np.array([model.beta_real, model.beta_imag], float)


def chosen_part(part: str) -> slice:
    if part not in ("real", "imag", "imaginary"):
        raise InputError(f"part must be 'real' or 'imag', not {part!r}")
    return np.s_[:1] if part == "real" else np.s_[1:]


def checked_pixels(pixels: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """(row, column) pairs inside the image, from pairs or from a boolean image."""
    try:
        array = np.asarray(pixels)
    except ValueError as error:
        raise InputError("each pixel must be a (row, column) pair") from error
    if array.dtype == bool and array.shape == shape:
        array = np.argwhere(array)
    if not array.size:
        raise InputError("no pixel was given")
    if array.ndim != 2 or array.shape[1] != 2 or array.dtype.kind not in "iu":
        raise InputError(
            "each pixel must be a (row, column) pair of whole numbers; many can also be marked in "
            f"a boolean image of shape {shape}"
        )
    outside = ((array < 0) | (array >= shape)).any(axis=1)
    if outside.any():
        raise InputError(
            f"the pixel {tuple(array[outside][0].tolist())} is outside the image of shape {shape}"
        )
    return array.astype(int)


def pixels_with_signal(pixels: ArrayLike, impulses: Impulses) -> np.ndarray:
    gain = impulses.gram.gain
    array = checked_pixels(pixels, gain.shape)
    silent = gain[tuple(array.T)] <= _NO_SIGNAL * gain.max()
    if silent.any():
        raise InputError(
            f"there is no signal at the pixel {tuple(array[silent][0].tolist())}: its weight or "
            "coil sensitivity is zero, so an impulse there has no response"
        )
    return array
