"""Line-by-line recovery of projected RF echoes: the comparisons of Tzagkarakis et al."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from sparsescan.baselines.result import Reconstruction
from sparsescan.errors import InputError, fraction, whole_number
from sparsescan.scans.base import checked_mask
from sparsescan.scans.rf import RFProjections

_SUPPORT_SHARE = 0.1
# An entry known to be in the support is penalised this much less.
_SUPPORT_DISCOUNT = 1e-3
_SMALLEST_EPSILON = 1e-3
_SOLVE_TOLERANCE = 1e-4


def _orthonormal(scan: RFProjections) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An equivalent system with orthonormal rows and lines of unit power, and each line's unit."""
    basis, triangle = np.linalg.qr(scan.matrix.T)
    data = np.linalg.solve(triangle.T, scan.data)
    units = np.sqrt(np.mean(data**2, axis=0))
    return basis.T, data / np.where(units > 0, units, 1), units


def matching_pursuit(scan: RFProjections, *, atoms: int | None = None) -> Reconstruction:
    """Orthogonal matching pursuit. By default it picks a quarter as many depths as projections."""
    matrix, data, units = _orthonormal(scan)
    count = max(1, len(matrix) // 4) if atoms is None else whole_number("atoms", atoms, 1)
    if count > len(matrix):
        raise InputError(f"atoms is {count}, but there are only {len(matrix)} projections")
    directions = (matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)).T
    image = np.zeros(scan.image_shape)
    for line, values in enumerate(data.T):
        chosen: list[int] = []
        basis, residual = np.zeros((count, len(matrix))), values
        while len(chosen) < count and residual @ residual > 1e-20 * len(matrix):
            chosen.append(int(np.argmax(np.abs(directions @ residual))))
            new = directions[chosen[-1]] - (basis @ directions[chosen[-1]]) @ basis
            basis[len(chosen) - 1] = new = new / np.linalg.norm(new)
            residual = residual - (residual @ new) * new
        if chosen:
            image[chosen, line] = scipy.linalg.lstsq(
                matrix[:, chosen], values, lapack_driver="gelsy"
            )[0]
    return Reconstruction(image * units, True, count)


def basis_pursuit(
    scan: RFProjections, *, tolerance: float = 1e-4, max_iterations: int = 5000
) -> Reconstruction:
    """Minimise ‖x‖₁ subject to Φx = y by Douglas–Rachford splitting, all lines at once.

    It stands in for ISAL1, which solves the same problem.
    """
    fraction("tolerance", tolerance)
    matrix, data, units = _orthonormal(scan)
    state = matrix.T @ data
    for iteration in range(1, whole_number("max_iterations", max_iterations, 1) + 1):
        feasible = state + matrix.T @ (data - matrix @ state)
        reflected = 2 * feasible - state
        move = reflected - np.clip(reflected, -0.3, 0.3) - feasible
        state += move
        if np.linalg.norm(move) <= tolerance * np.linalg.norm(feasible):
            return Reconstruction(feasible * units, True, iteration)
    return Reconstruction(feasible * units, False, max_iterations)


def irls_with_support(
    scan: RFProjections,
    *,
    support: ArrayLike | None = None,
    p: float = 1.0,
    max_iterations: int = 200,
) -> Reconstruction:
    """ℓp minimisation that is told where the echoes are (Miosso et al., 2009).

    Left out, `support` is the largest tenth of each line of the scan's truth, as in the paper: an
    ideal that no real scan offers.
    """
    if support is None:
        if scan.truth is None:
            raise InputError("'irls-prior' needs support=, or a scan with a truth to take it from")
        sizes = np.abs(scan.truth)
        support = sizes > np.quantile(sizes, 1 - _SUPPORT_SHARE, axis=0)
    known = checked_mask(support)
    if known.shape not in (scan.image_shape, scan.image_shape[:1]):
        raise InputError(f"support has shape {known.shape}, but the image has {scan.image_shape}")
    freedom = np.where(known.reshape(len(known), -1), 1 / _SUPPORT_DISCOUNT, 1)
    return _irls(scan, fraction("p", p, allow_one=True), freedom, max_iterations)


def alpha_stable_irls(scan: RFProjections, *, max_iterations: int = 200) -> Reconstruction:
    """ℓp minimisation, p just below the echoes' characteristic exponent (Achim et al., 2010)."""
    return _irls(scan, characteristic_exponent(scan.direct_image()) - 0.01, 1.0, max_iterations)


def characteristic_exponent(values: np.ndarray) -> float:
    """α of symmetric α-stable values, from Var(log|x|) = π²(1/α² + 1/2)/6."""
    excess = 6 * np.var(np.log(np.abs(values[values != 0]))) / np.pi**2 - 0.5
    return float(np.clip(max(excess, 0.25) ** -0.5, 0.1, 2))


def _irls(
    scan: RFProjections, p: float, freedom: np.ndarray | float, max_iterations: int
) -> Reconstruction:
    """Weighted minimum-norm solutions, with Chartrand and Yin's (2008) shrinking ε."""
    matrix, data, units = _orthonormal(scan)
    image, multipliers, epsilon = matrix.T @ data, data, 1.0
    for iteration in range(1, whole_number("max_iterations", max_iterations, 1) + 1):
        weights = freedom * (image**2 + epsilon) ** (1 - p / 2)
        multipliers, solved = _solve_lines(matrix, weights, data, multipliers)
        previous, image = image, weights * (matrix.T @ multipliers)
        if np.linalg.norm(image - previous) <= 0.1 * np.sqrt(epsilon) * np.linalg.norm(image):
            if epsilon <= _SMALLEST_EPSILON:
                return Reconstruction(image * units, solved, iteration)
            epsilon = max(epsilon / 10, _SMALLEST_EPSILON)
    return Reconstruction(image * units, False, max_iterations)


def _solve_lines(
    matrix: np.ndarray, weights: np.ndarray, right_sides: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Conjugate gradients on each line's own Φ W Φᵀ, sharing the matrix products."""

    def apply(values: np.ndarray) -> np.ndarray:
        return matrix @ (weights * (matrix.T @ values))

    def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("ms,ms->s", left, right) + 1e-300

    values, residual = start, right_sides - apply(start)
    direction, size = residual, dot(residual, residual)
    for _ in range(10 * len(values)):
        if size.max() <= _SOLVE_TOLERANCE**2 * len(values):
            return values, True
        mapped = apply(direction)
        length = size / dot(direction, mapped)
        values, residual = values + length * direction, residual - length * mapped
        previous, size = size, dot(residual, residual)
        direction = residual + size / previous * direction
    return values, False
