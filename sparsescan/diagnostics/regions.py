"""Questions about regions of the image, answered from joint draws."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from sparsescan.diagnostics.brightness import borrowed_phase
from sparsescan.diagnostics.draws import JointDraws, equal_tails
from sparsescan.errors import InputError
from sparsescan.scans.base import Scan
from sparsescan.scans.rf import RFSamples
from sparsescan.scans.series import first_frame


@dataclass(frozen=True)
class RegionSummary:
    """A region's brightness: its posterior `mean`, `sd`, and `prob` interval from `low` to `high`.

    Where an MRI image is empty, `draws` scatter on both sides of zero.
    """

    mean: float
    sd: float
    low: float
    high: float
    prob: float
    draws: np.ndarray = field(repr=False)


def brightness_reader(images: np.ndarray, scan: Scan) -> Callable[[np.ndarray], tuple]:
    """Gives the brightness of one of these draws without the bias of faint pixels, and with it.

    The first is never above the second. They differ only for MRI, whose phase is smooth enough
    to be borrowed from the pixels nearby; that of speckle is not.
    """
    faint, phase = np.zeros(scan.image_shape, bool), np.ones(scan.image_shape)
    if np.iscomplexobj(images) and not isinstance(first_frame(scan), RFSamples):
        faint, phase = borrowed_phase(images.reshape(-1, *scan.image_shape))

    def read(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        brightness = scan.brightness(image)
        return np.where(faint, (image * phase.conj()).real, brightness), brightness

    return read


def region_means(tree: xr.DataTree, scan: Scan, *regions: Any) -> np.ndarray:
    """Mean brightness, shaped (2, region, draw): without the bias of faint pixels, and with it."""
    masks = [_as_mask(region, scan.image_shape) for region in regions]
    draws = JointDraws.of(tree)
    read = brightness_reader(draws.images, scan)

    def means(image: np.ndarray, *_: Any) -> np.ndarray:
        return np.array([[one[m].mean(dtype=float) for m in masks] for one in read(image)])

    return np.moveaxis(draws.map(means), 0, -1)


def summarise_region(tree: xr.DataTree, scan: Scan, region: Any, prob: float) -> RegionSummary:
    means = region_means(tree, scan, region)[:, 0]
    # A faint signal whose phase is not smooth shows only in the magnitudes, so they set `high`.
    (low, _), (_, high) = equal_tails(means.T, prob)
    draws = means[0]
    mean, sd = max(0.0, float(draws.mean())), float(draws.std(ddof=1))
    return RegionSummary(mean, sd, max(0.0, float(low)), float(high), prob, draws)


def _as_mask(region: Any, shape: tuple[int, int]) -> np.ndarray:
    if isinstance(region, tuple):
        if any(isinstance(index, tuple | list) for index in region):
            raise InputError(
                f"{region} could be ranges or pixels; give slices like np.s_[10:20, 5:9], or a mask"
            )
        mask = np.zeros(shape, bool)
        try:
            mask[region] = True
        except IndexError as error:
            raise InputError(
                f"the region does not index an image of shape {shape}: {error}"
            ) from error
    else:
        mask = np.asarray(region)
        if mask.shape != shape or not np.isin(mask, (0, 1)).all():
            raise InputError(
                f"a region is a boolean mask of shape {shape}, or slices like np.s_[10:20, 5:9]"
            )
    if not mask.any():
        raise InputError("the region is empty")
    return mask.astype(bool)
