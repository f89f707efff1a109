"""Questions about regions of the image, answered from joint draws."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from sparsescan.diagnostics.draws import JointDraws, equal_tails
from sparsescan.errors import InputError
from sparsescan.scans.base import Scan


@dataclass(frozen=True)
class RegionSummary:
    """The posterior of a region's mean brightness, with a `prob` interval from `low` to `high`."""

    mean: float
    sd: float
    low: float
    high: float
    prob: float
    draws: np.ndarray = field(repr=False)


def region_means(tree: xr.DataTree, scan: Scan, *regions: Any) -> np.ndarray:
    """Mean brightness, shaped (region, draw)."""
    masks = [_as_mask(region, scan.image_shape) for region in regions]

    def means(image: np.ndarray, *_: Any) -> np.ndarray:
        brightness = scan.brightness(image)
        return np.array([brightness[mask].mean(dtype=float) for mask in masks])

    return JointDraws.of(tree).map(means).T


def summarise_region(tree: xr.DataTree, scan: Scan, region: Any, prob: float) -> RegionSummary:
    (draws,) = region_means(tree, scan, region)
    low, high = equal_tails(draws, prob)
    mean, sd = float(draws.mean()), float(draws.std(ddof=1))
    return RegionSummary(mean, sd, float(low), float(high), prob, draws)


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
