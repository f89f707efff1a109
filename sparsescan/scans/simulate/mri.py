"""A simulated MRI scan that needs no download."""

import gzip

import numpy as np
from matplotlib import cbook

from sparsescan.errors import InputError, whole_number
from sparsescan.linalg.fourier import complex_noise, offsets, to_image, to_kspace
from sparsescan.scans.kspace import KSpace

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
    if whole_number("size", size, 4) > _SOURCE_SIZE:
        raise InputError(f"size must be at most {_SOURCE_SIZE}, not {size}")
    if not noise >= 0:
        raise InputError(f"noise must not be negative, but is {noise}")
    with gzip.open(str(cbook.get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        head = np.frombuffer(file.read(), ">u2").reshape(_SOURCE_SIZE, _SOURCE_SIZE)
    centre = offsets(size) + _SOURCE_SIZE // 2
    magnitude = np.abs(to_image(to_kspace(head.astype(float))[np.ix_(centre, centre)]))
    y, x = np.meshgrid(offsets(size) / size, offsets(size) / size, indexing="ij")
    image = magnitude / magnitude.max() * np.exp(1j * (0.6 + 2 * x - 1.2 * y + 5 * (x**2 + y**2)))
    if whole_number("coils", coils, 1) > 1:
        places = 0.7 * np.exp(2j * np.pi * np.arange(coils) / coils)
        maps = 1 / (x + 1j * y - 1.1 * places[:, None, None])
        image = image * maps / np.linalg.norm(maps, axis=0)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    return KSpace(
        to_kspace(image) + noise * complex_noise(rng, image.shape),
        notes=(
            "Simulated: k-space computed from the head slice in matplotlib's sample data "
            "(s1045.ima.gz), with a smooth phase and white noise added.",
        ),
    )
