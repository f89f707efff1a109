"""Image quality against a known truth."""

import numpy as np
from numpy.typing import ArrayLike
from skimage.metrics import structural_similarity

from sparsescan.errors import InputError
from sparsescan.scans.base import checked_image, finite, real_value

__all__ = ["nrmse", "psnr", "ssim"]

SSIM_WINDOW = 11


def nrmse(estimate: ArrayLike, truth: ArrayLike) -> float:
    """‖estimate − truth‖ / ‖truth‖, on the values as given, real or complex."""
    estimate, truth = _pair(estimate, truth)
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def psnr(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The `estimate`'s peak signal-to-noise ratio in dB, for the truth's largest absolute value."""
    estimate, truth = _pair(estimate, truth)
    error = np.mean(np.abs(estimate - truth) ** 2)
    return float(10 * np.log10(np.abs(truth).max() ** 2 / error)) if error else np.inf


def ssim(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Mean structural similarity (Wang et al., 2004) of real values, or of complex magnitudes.

    The window is an 11×11 Gaussian of σ = 1.5, and the range is the truth's maximum less its
    minimum, whatever the `estimate`'s.
    """
    estimate, truth = (real_value(image) for image in _pair(estimate, truth))
    if truth.ndim != 2 or min(truth.shape) < SSIM_WINDOW:
        raise InputError(f"SSIM needs a 2-D image of at least 11×11, not shape {truth.shape}")
    if not np.ptp(truth):
        raise InputError("SSIM is undefined for a constant truth")
    return float(
        structural_similarity(
            estimate,
            truth,
            data_range=np.ptp(truth),
            gaussian_weights=True,
            use_sample_covariance=False,
        )
    )


def _pair(estimate: ArrayLike, truth: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    truth = finite("the truth", truth)
    if not truth.any():
        raise InputError("the truth is all zero")
    return checked_image("the estimate", estimate, truth.shape), truth
