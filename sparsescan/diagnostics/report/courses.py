"""A series' time courses: the brightness of a small square round each pixel, frame by frame."""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from sparsescan.diagnostics.draws import JointDraws, equal_tails
from sparsescan.diagnostics.regions import brightness_reader
from sparsescan.scans.base import Scan
from sparsescan.scans.series import Series

_DRAWS = 200  # enough for a band; a long run is thinned to about this many
_SQUARES_ACROSS = 64


def square_side(shape: tuple[int, ...]) -> int:
    """Odd, so that a pixel is its middle."""
    return max(3, min(shape[-2:]) // _SQUARES_ACROSS | 1)


def time_courses(
    draws: JointDraws, series: Series, truth: np.ndarray | None, prob: float
) -> dict[str, np.ndarray]:
    """As `Fit.region`, for each pixel's square in each frame, cut off at the edges.

    Dark ultrasound keeps its noise, whose share would have to be found square by square.
    """
    side, draws = square_side(series.image_shape), draws.thinned(_DRAWS)
    inside = scipy.ndimage.uniform_filter(np.ones(series.image_shape[1:]), side, mode="constant")

    def averaged(images: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(images, side, mode="constant", axes=(-2, -1)) / inside

    def summary(frame: Scan, images: np.ndarray) -> tuple[np.ndarray, ...]:
        read = brightness_reader(images, frame)
        means = replace(draws, images=images).map(lambda image, *_: averaged(np.array(read(image))))
        (low, _), (_, high) = equal_tails(means, prob)
        return means[:, 0].mean(axis=0).clip(0), low.clip(0), high

    # A frame at a time, since a long series' draws fill much of the memory.
    each = map(summary, series.frames, np.moveaxis(draws.images, 2, 0))
    courses = dict(zip(("value", "low", "high"), np.stack(list(each), axis=1), strict=True))
    return courses | ({} if truth is None else {"truth": averaged(series.brightness(truth))})
