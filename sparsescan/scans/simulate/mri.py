"""A simulated MRI scan that needs no download."""

import gzip

import numpy as np
import scipy.ndimage
from matplotlib import cbook

from sparsescan.errors import InputError, whole_number
from sparsescan.linalg.fourier import complex_noise, offsets, to_image, to_kspace
from sparsescan.scans.kspace import KSpace
from sparsescan.scans.series import Series

_SOURCE_SIZE = 256


def simulate_head(
    size: int = 256, *, coils: int = 1, noise: float = 0.015, seed: int = 0
) -> KSpace:
    """Full k-space simulated from the real head slice in matplotlib's sample data.

    Args:
        size: Rows and columns, at most 256.
        coils: Receive coils, spaced round the head.
        noise: Standard deviation of each noise component, relative to the brightest pixel.
        seed: Picks the noise.
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    return _scanned(_head(size), coils, noise, rng)


def simulate_dynamic_head(
    size: int = 128, frames: int = 12, *, coils: int = 1, noise: float = 0.015, seed: int = 0
) -> Series:
    """`simulate_head` over time: contrast arrives in a small lesion, and the head sways slightly.

    The lesion is a disc of radius `size / 32` round the pixel `(3 * size // 8, size // 2)`. It
    lights up a third of the way through, peaks a frame later, and fades. The head moves by up to
    `size / 512` pixels. With `noise=0`, `direct_image()` is the truth. There are `frames` scans,
    and the other arguments are `simulate_head`'s.
    """
    rng, head = np.random.default_rng(whole_number("seed", seed, 0)), _head(size)
    rows, columns = np.indices(head.shape)
    distance = np.hypot(rows - 3 * size // 8, columns - size // 2)
    lesion, since = np.clip(size / 32 + 0.5 - distance, 0, 1), np.arange(frames) - frames // 3
    contrast = np.select([since < 0, since == 0], [0, 0.2], 0.2 + 0.3 * np.exp((1 - since) / 1.5))
    note = "A lesion that takes up contrast and a slight sway are simulated too."
    scans = []
    for index in range(whole_number("frames", frames, 2)):
        shift = size / 512 * np.sin(index / np.array([1.3, 2.1]))
        spectrum = scipy.ndimage.fourier_shift(np.fft.fft2(head + contrast[index] * lesion), shift)
        scans.append(_scanned(np.fft.ifft2(spectrum).real, coils, noise, rng))
    return Series(scans, notes=(*scans[0].notes, note))


def _head(size: int) -> np.ndarray:
    if whole_number("size", size, 4) > _SOURCE_SIZE:
        raise InputError(f"size must be at most {_SOURCE_SIZE}, not {size}")
    with gzip.open(str(cbook.get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        head = np.frombuffer(file.read(), ">u2").reshape(_SOURCE_SIZE, _SOURCE_SIZE)
    centre = offsets(size) + _SOURCE_SIZE // 2
    magnitude = np.abs(to_image(to_kspace(head.astype(float))[np.ix_(centre, centre)]))
    return magnitude / magnitude.max()


def _scanned(magnitude: np.ndarray, coils: int, noise: float, rng: np.random.Generator) -> KSpace:
    if not noise >= 0:
        raise InputError(f"noise must not be negative, but is {noise}")
    y, x = np.meshgrid(*(offsets(size) / size for size in magnitude.shape), indexing="ij")
    image = magnitude * np.exp(1j * (0.6 + 2 * x - 1.2 * y + 5 * (x**2 + y**2)))
    if whole_number("coils", coils, 1) > 1:
        places = 0.7 * np.exp(2j * np.pi * np.arange(coils) / coils)
        maps = 1 / (x + 1j * y - 1.1 * places[:, None, None])
        image = image * maps / np.linalg.norm(maps, axis=0)
    return KSpace(
        to_kspace(image) + noise * complex_noise(rng, image.shape),
        notes=(
            "Simulated: k-space computed from the head slice in matplotlib's sample data "
            "(s1045.ima.gz), with a smooth phase and white noise added.",
        ),
    )
