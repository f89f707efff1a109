"""Noise whitening, coil compression and ESPIRiT sensitivity maps (Uecker et al., 2014)."""

import numpy as np

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import offsets, to_image
from sparsescan.scans.calibration.centre import centre_reach, low_resolution_window
from sparsescan.scans.calibration.folding import one_set

LARGEST_REACH = 16
SMALLEST_REACH = 2
_LARGEST_KERNEL = 6
_SINGULAR_VALUE_THRESHOLD = 0.02


def whitening_matrix(
    kspace: np.ndarray, covariance: np.ndarray, virtual_coils: int | None = None
) -> np.ndarray:
    """Rows that mix the coils so that their noise is independent, at its mean variance."""
    variances, directions = np.linalg.eigh(covariance)
    matrix = (directions * np.sqrt(variances.mean() / variances)) @ directions.conj().T
    if virtual_coils is None:
        return matrix
    whitened = matrix @ kspace.reshape(len(kspace), -1)
    strongest = np.linalg.eigh(whitened @ whitened.conj().T)[1][:, ::-1][:, :virtual_coils]
    return strongest.conj().T @ matrix


def mix_coils(matrix: np.ndarray, coils: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix, coils, axes=1)


def espirit(
    kspace: np.ndarray, mask: np.ndarray, covariance: np.ndarray, *, own: bool = True
) -> np.ndarray:
    """Maps of unit root sum of squares, found on whitened data and given for the original coils.

    Only the scan's `own` k-space can tell how an object that folds over mixes two sets of maps.
    """
    whitening = whitening_matrix(kspace, covariance)
    white = mix_coils(whitening, kspace)
    sets, eigenvalues = _leading_eigenvectors(_signal_kernels(white, mask), mask.shape)
    variance = np.trace(covariance).real / len(covariance)
    maps = one_set(sets, eigenvalues, white, mask, variance) if own else sets[0]
    maps = mix_coils(np.linalg.inv(whitening), maps)
    maps /= np.linalg.norm(maps, axis=0)
    # An eigenvector's phase is arbitrary at each pixel; tie it to the strongest virtual coil's.
    low = to_image(kspace * low_resolution_window(mask)).reshape(len(kspace), -1)
    reference = np.linalg.eigh(low @ low.conj().T)[1][:, -1]
    reference *= np.exp(-1j * np.angle(reference[np.argmax(np.abs(reference))]))
    return maps * np.exp(-1j * np.angle(mix_coils(reference.conj(), maps)))


def _signal_kernels(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A basis, (kernel, coil, ky, kx), of the small blocks found in the centre of k-space."""
    rows, columns = (
        np.abs(offsets(size)) <= min(reach, LARGEST_REACH)
        for size, reach in zip(mask.shape, centre_reach(mask), strict=True)
    )
    block = kspace[:, rows][:, :, columns]
    if min(block.shape[1:]) <= 2 * SMALLEST_REACH:
        raise InputError(
            f"the fully sampled centre is {block.shape[1]}×{block.shape[2]}, and coil maps need "
            "at least 5×5; measure more of the centre, or pass sensitivities="
        )
    size = tuple(min(_LARGEST_KERNEL, (side + 1) // 2) for side in block.shape[1:])
    windows = np.lib.stride_tricks.sliding_window_view(block, (len(block), *size))
    calibration = windows.reshape(-1, len(block) * size[0] * size[1])
    _, singular, basis = np.linalg.svd(calibration, full_matrices=False)
    kept = basis[singular >= _SINGULAR_VALUE_THRESHOLD * singular[0]]
    return kept.reshape(-1, len(block), *size)


def _leading_eigenvectors(
    kernels: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """At each pixel, of the coil-by-coil matrix Σ g gᴴ, with g a kernel's Fourier transform.

    The first two, (set, coil, row, column), and the first three eigenvalues, which are 1 where a
    set describes the data.
    """
    coils, height, width = kernels.shape[1:]
    products = np.tensordot(kernels, kernels.conj(), (0, 0))
    by_lag = np.zeros((2 * height - 1, 2 * width - 1, coils, coils), complex)
    for row, column in np.ndindex(height, width):
        shifted = products[:, row, column, :, ::-1, ::-1].transpose(2, 3, 0, 1)
        by_lag[row : row + height, column : column + width] += shifted
    along_rows, along_columns = (
        np.exp(2j * np.pi * np.outer(offsets(size), offsets(lags)) / size)
        for size, lags in zip(shape, by_lag.shape[:2], strict=True)
    )
    maps, values = np.empty((*shape, coils, 2), complex), np.ones((*shape, 3))
    for row, phases in enumerate(along_rows):  # a row at a time keeps the memory small
        matrices = np.tensordot(along_columns, np.tensordot(phases, by_lag, 1), 1)
        strengths, vectors = np.linalg.eigh(matrices / (height * width))
        values[row, :, :coils], maps[row] = strengths[:, :-4:-1], vectors[..., :-3:-1]
    return maps.transpose(3, 2, 0, 1), values.transpose(2, 0, 1)
