"""Questions about regions of the image, answered from joint draws."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.stats
import xarray as xr

from sparsescan.diagnostics.brightness import borrowed_phase
from sparsescan.diagnostics.draws import JointDraws, equal_tails
from sparsescan.errors import InputError
from sparsescan.results.tree import group
from sparsescan.scans.base import Scan
from sparsescan.scans.rf import RFSamples
from sparsescan.scans.series import Series, first_frame

# Echoes this many times the noise's power are taken as they are: noise adds under 6% to them.
_CLEAR_POWER = 9.0
# Noise is confined to the probe's band, so about this many samples make one independent value.
_SAMPLES_A_VALUE = 3


@dataclass(frozen=True)
class RegionSummary:
    """A region's brightness: its posterior `mean`, `sd`, and `prob` interval from `low` to `high`.

    Where an MRI image is empty, `draws` scatter on both sides of zero. For a region of one image
    in a series, each is an array with an entry for every frame, which is the last axis of `draws`.
    """

    mean: Any
    sd: Any
    low: Any
    high: Any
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

    found = np.moveaxis(draws.map(means), 0, -1)
    if isinstance(first_frame(scan), RFSamples):
        found[0] *= [
            _echo_shares(tree, scan, mask, draws.noise_variances.ravel()) for mask in masks
        ]
    return found


def _echo_shares(tree: xr.DataTree, scan: Scan, mask: np.ndarray, white: np.ndarray) -> np.ndarray:
    """For each draw, the share of a region's envelope that its samples show to be more than noise.

    A speckle image includes the background noise, and no image includes the `white` noise.
    """
    values = scan.data[mask & scan.measured]
    if not np.iscomplexobj(values):  # as `envelope` does
        values = values - scan.data[scan.measured].mean()
    known = {**group(tree, "constant_data"), **group(tree, "posterior")}
    background = float(np.mean(known.get("background_variance", 0.0)))
    power = np.mean(np.abs(values) ** 2) if values.size else np.inf
    if power > _CLEAR_POWER * (background + white.mean()):
        return np.ones(len(white))
    freedom = max(1, values.size / _SAMPLES_A_VALUE)
    chance = scipy.stats.chi2.rvs(freedom, size=len(white), random_state=0) / freedom
    echoes, image = power - chance * (background + white), power - chance * white
    return np.sqrt(np.divide(echoes, image, out=np.zeros(len(white)), where=echoes > 0))


def summarise_region(tree: xr.DataTree, scan: Scan, region: Any, prob: float) -> RegionSummary:
    if isinstance(scan, Series) and _is_of_one_image(region):
        plane = _as_mask(region, scan.image_shape[1:])
        frames = np.eye(len(scan), dtype=bool)[..., None, None] & plane
        means = region_means(tree, scan, *frames).transpose(2, 0, 1)
    else:
        means = region_means(tree, scan, region)[:, 0].T
    # A faint signal whose phase is not smooth shows only in the magnitudes, so they set `high`.
    (low, _), (_, high) = equal_tails(means, prob)
    draws = means[:, 0]
    figures = np.maximum(0, [draws.mean(axis=0), draws.std(axis=0, ddof=1), low, high])
    mean, sd, low, high = figures.tolist() if draws.ndim == 1 else figures
    return RegionSummary(mean, sd, low, high, prob, draws)


def _is_of_one_image(region: Any) -> bool:
    if isinstance(region, tuple):
        return len(region) == 2 and not any(index is ... for index in region)
    return np.ndim(region) == 2


def _as_mask(region: Any, shape: tuple[int, ...]) -> np.ndarray:
    if len(shape) == 3 and _is_of_one_image(region):  # the same in every frame
        return np.broadcast_to(_as_mask(region, shape[1:]), shape)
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
