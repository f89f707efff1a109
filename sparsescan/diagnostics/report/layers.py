"""The images of one fit, each with the scale that it is shown on."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from sparsescan.diagnostics.draws import best_image
from sparsescan.metrics import nrmse
from sparsescan.results.tree import group, values_of
from sparsescan.scans.base import Scan

_ESTIMATES = {"mmse": "Posterior mean (MMSE)", "map": "Posterior mode (MAP)"}


@dataclass(frozen=True)
class Layer:
    """Values shaped like the image, and the ends of their colour scale."""

    title: str
    values: np.ndarray
    unit: str
    colours: str
    low: float
    high: float


def error_of(scan: Scan, image: np.ndarray, truth: np.ndarray) -> float:
    """NRMSE of the magnitude, or the RF or IQ value, after the measured samples are put back."""
    if not np.isfinite(image).all():
        return np.nan
    return nrmse(scan.scored(scan.complete(image)), scan.scored(truth))


def shown_images(tree: xr.DataTree, scan: Scan) -> dict[str, np.ndarray]:
    summary = group(tree, "image_summary")
    names = ["mmse", "map"] if "sample_stats" in tree.children else ["map"]
    images = {_ESTIMATES[name]: values_of(summary[name]) for name in names}
    return images | {scan.direct_name[0].upper() + scan.direct_name[1:]: scan.direct_image()}


def reference_image(tree: xr.DataTree, truth: np.ndarray | None) -> np.ndarray:
    """The image that sets the grey scale."""
    return np.nan_to_num(best_image(tree)) if truth is None else truth


def picture_layers(tree: xr.DataTree, scan: Scan, truth: np.ndarray | None) -> list[Layer]:
    """The estimates, the best first, and the truth, on one scale."""
    images = shown_images(tree, scan) | ({} if truth is None else {"Truth": truth})
    reference = reference_image(tree, truth)
    shown, unit = scan.picture(reference, reference)
    top = np.quantile(shown, 0.998, axis=(-2, -1)).max()  # of the brightest frame
    limits = float(min(0, shown.min())), float(top)
    return [
        Layer(title, scan.picture(image, reference)[0], unit, "gray", *limits)
        for title, image in images.items()
    ]


def spread_layers(tree: xr.DataTree, scan: Scan, truth: np.ndarray | None) -> list[Layer]:
    """The standard deviation and the error, on one scale."""
    spreads = {}
    if "sd" in group(tree, "image_summary"):
        spreads["Posterior standard deviation"] = values_of(tree["image_summary/sd"])
    if truth is not None:
        best = np.nan_to_num(best_image(tree))
        error = np.abs(scan.scored(scan.complete(best)) - scan.scored(truth))
        spreads[f"Absolute error (NRMSE {error_of(scan, best, truth):.3f})"] = error
    top = max((np.quantile(np.nan_to_num(values), 0.995) for values in spreads.values()), default=1)
    return [
        Layer(title, values, "input's units", "magma", 0, float(top) or 1)
        for title, values in spreads.items()
    ]
