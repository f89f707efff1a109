"""Smooth random functions: cubic B-splines whose coefficients have a Matérn prior."""

import numpy as np


def smooth_basis(
    places: np.ndarray, intervals: int, correlation_length: float, *, periodic: bool = False
) -> np.ndarray:
    """B, such that B @ z for standard normal z is a smooth function of about unit variance.

    Args:
        places: Where the function is wanted, from 0 to 1.
        intervals: How many pieces the spline has.
        correlation_length: Of the Matérn 3/2 prior, on the scale of `places`.
        periodic: Whether 1 is the same place as 0.
    """
    knots = (np.arange(intervals) if periodic else np.arange(-1, intervals + 2)) / intervals
    gaps, spacings = places[:, None] - knots, knots[:, None] - knots
    if periodic:
        gaps, spacings = (gaps + 0.5) % 1 - 0.5, np.sin(np.pi * spacings) / np.pi
    reach = np.abs(gaps) * intervals
    splines = (np.maximum(2 - reach, 0) ** 3 - 4 * np.maximum(1 - reach, 0) ** 3) / 6
    distance = np.sqrt(3) * np.abs(spacings) / correlation_length
    return splines @ np.linalg.cholesky(
        (1 + distance) * np.exp(-distance) + 1e-10 * np.eye(len(knots))
    )
