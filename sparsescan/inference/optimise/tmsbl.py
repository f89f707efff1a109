"""The T-MSBL iteration (Zhang and Rao, 2011). With B held at the identity it is M-SBL's EM."""

from dataclasses import dataclass

import numpy as np

_PRUNING_THRESHOLD = 1e-10
_SMALLEST_SPLIT = 64


@dataclass(frozen=True)
class Learned:
    """Where the iteration stopped. `failed` means that a Cholesky factor could not be taken.

    `trace` has the largest change of the image at each iteration, and the log evidence when B is
    held fixed.
    """

    sources: np.ndarray
    line_covariance: np.ndarray
    noise: float
    converged: bool
    failed: bool
    trace: dict[str, np.ndarray]


def learn(
    data: np.ndarray,
    matrix: np.ndarray,
    *,
    sources: np.ndarray,
    noise: float,
    line_covariance: np.ndarray,
    learned: set[str],
    eta: float,
    tolerance: float,
    max_iterations: int,
) -> Learned:
    """Update those of "sources", "noise" and "line_covariance" that `learned` names."""
    (count, lines), image = data.shape, np.zeros((len(sources), data.shape[1]))
    is_plain = "line_covariance" not in learned and np.array_equal(line_covariance, np.eye(lines))
    changes: list[float] = []
    evidences: list[float] = []
    failed = False
    while len(changes) < max_iterations and not (changes and changes[-1] < tolerance):
        active = np.flatnonzero(sources)
        kept, columns = sources[active], matrix[:, active] if len(active) < len(sources) else matrix
        scaled = columns * np.sqrt(kept)
        try:
            whitener = _inverse_root(scaled @ scaled.T + noise * np.eye(count))
            line_whitener = None if is_plain else _inverse_root(line_covariance)
        except np.linalg.LinAlgError:
            failed = True
            break
        white_columns, white_data = _lower_product(whitener, scaled), _lower_product(whitener, data)
        # In units of √γ: the rows' means, and the share of each row's variance that is explained.
        standard, explained = (
            white_columns.T @ white_data,
            np.einsum("mn,mn->n", white_columns, white_columns),
        )
        previous, image = image, np.sqrt(kept)[:, None] * standard
        if len(active) < len(sources):
            image, rows = np.zeros_like(previous), image
            image[active] = rows
        previous -= image
        changes.append(float(max(previous.max(), -previous.min())))
        if is_plain:
            log_determinant = count * np.log(2 * np.pi) - 2 * np.log(np.diag(whitener)).sum()
            evidences.append(-(lines * log_determinant + np.sum(white_data**2)) / 2)
        rows = standard.T if line_whitener is None else _lower_product(line_whitener, standard.T)
        growth = np.ones(len(kept))
        if "sources" in learned:
            growth = np.einsum("sn,sn->n", rows, rows) / lines + np.maximum(1 - explained, 0)
            sources = np.zeros_like(sources)
            sources[active] = kept * growth
            sources[sources < _PRUNING_THRESHOLD * sources.max()] = 0
        if "line_covariance" in learned:
            standard /= np.sqrt(np.maximum(growth, _PRUNING_THRESHOLD))[:, None]
            line_covariance = standard.T @ standard + eta * np.eye(lines)
            line_covariance /= np.linalg.norm(line_covariance)
        if "noise" in learned:
            residual = noise * (whitener.T @ white_data)
            noise = float(np.mean(residual**2) + noise * explained.sum() / count)
    trace = {"change": np.array(changes)} | (
        {"log_evidence": np.array(evidences)} if is_plain else {}
    )
    converged = bool(changes) and changes[-1] < tolerance
    return Learned(sources, line_covariance, noise, converged, failed, trace)


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor, by halves, which leaves most of the work to matrix products.

    It stays in NumPy, whose BLAS threads fight SciPy's, and which has no triangular solve.
    """
    if len(covariance) <= _SMALLEST_SPLIT:
        inverse = np.linalg.inv(np.linalg.cholesky(covariance))
        if not np.isfinite(np.diag(inverse)).all():
            raise np.linalg.LinAlgError
        return inverse
    half, inverse = len(covariance) // 2, np.zeros_like(covariance)
    inverse[:half, :half] = first = _inverse_root(covariance[:half, :half])
    cross = covariance[half:, :half] @ first.T
    inverse[half:, half:] = second = _inverse_root(covariance[half:, half:] - cross @ cross.T)
    inverse[half:, :half] = -second @ (cross @ first)
    return inverse


def _lower_product(lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    """lower @ values, skipping the quarter of `lower` that is all zero."""
    half, product = len(lower) // 2, np.empty(values.shape)
    np.matmul(lower[:half, :half], values[:half], out=product[:half])
    np.matmul(lower[half:], values, out=product[half:])
    return product
