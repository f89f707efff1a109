"""Reweighted ℓ1 on the spectrum of a masked RF image (Candès, Wakin and Boyd, 2008)."""

import numpy as np
import scipy.fft

from sparsescan.baselines.result import Reconstruction
from sparsescan.errors import fraction, whole_number
from sparsescan.scans.rf import RFSamples


def reweighted_l1(
    scan: RFSamples,
    *,
    weight: float = 0.03,
    rounds: int = 3,
    tolerance: float = 1e-4,
    max_iterations: int = 2000,
) -> Reconstruction:
    """Minimise ½‖y − Ax‖² + weight · rms(y) · Σ wₖ|xₖ| by FISTA, renewing wₖ = ε/(|xₖ| + ε).

    The first of the `rounds` is plain ℓ1, and ε is the root mean square of its nonzero |xₖ|.
    """
    fraction("weight", weight, allow_one=True)
    fraction("tolerance", tolerance)
    whole_number("max_iterations", max_iterations, 1)
    data, is_complex = scan.data / scan.rms, np.iscomplexobj(scan.data)
    forward, inverse = (
        (scipy.fft.fft2, scipy.fft.ifft2) if is_complex else (scipy.fft.rfft2, scipy.fft.irfft2)
    )
    image, thresholds, epsilon = np.zeros_like(data), np.float64(weight), None
    iterations, converged = 0, True
    for _ in range(whole_number("rounds", rounds, 1)):
        ahead = image
        for step in range(max_iterations):
            spectrum = forward(np.where(scan.mask, data, ahead), norm="ortho")
            spectrum *= np.maximum(0, 1 - thresholds / (np.abs(spectrum) + 1e-300))
            new = inverse(spectrum, data.shape, norm="ortho")
            settled = np.linalg.norm(new - ahead) <= tolerance * np.linalg.norm(new)
            image, ahead = new, new + step / (step + 3) * (new - image)
            iterations += 1
            if settled:
                break
        converged &= bool(settled)
        sizes = np.abs(spectrum)
        if not sizes.any():
            break
        epsilon = epsilon or np.sqrt(np.mean(sizes[sizes > 0] ** 2))
        thresholds = weight * epsilon / (sizes + epsilon)
    return Reconstruction(image * scan.rms, converged, iterations)
