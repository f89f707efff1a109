"""The data behind the report's interactive images, which templates/viewer.js draws."""

import base64
import zlib
from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
import xarray as xr

from sparsescan.diagnostics.draws import JointDraws, best_image, credible_interval
from sparsescan.diagnostics.report import layers
from sparsescan.diagnostics.report.courses import square_side, time_courses
from sparsescan.diagnostics.report.figures import is_square_enough
from sparsescan.diagnostics.report.layers import Layer
from sparsescan.scans.base import Scan, real_value
from sparsescan.scans.series import Series

_PROB = 0.9
_FEWEST_FOR_INTERVAL = 19  # fewer draws cannot bound 90%
# Each value of a shown draw adds about a byte to the file.
_DRAW_VALUES = 2**20
_FEWEST_DRAWS, _MOST_DRAWS = 3, 24


def viewer_data(tree: xr.DataTree, scan: Scan, truth: np.ndarray | None) -> dict[str, Any]:
    best = best_image(tree)
    estimate, *others = layers.picture_layers(tree, scan, truth)
    shown = [estimate]
    *frames, rows, columns = best.shape
    start = [size // 2 for size in (*(frames or [1]), rows, columns)]
    data: dict[str, Any] = {"labels": [], "interval": None, "course": None}
    if "image_draws" in tree.children:
        draws = JointDraws.of(tree)
        data["labels"], images = _some_draws(draws)
        reference = layers.reference_image(tree, truth)
        pictures = np.array([scan.picture(image, reference)[0] for image in images])
        shown.append(replace(estimate, title="Posterior draw", values=pictures))
        if draws.count >= _FEWEST_FOR_INTERVAL:
            low, high = credible_interval(tree, _PROB)
            data["interval"] = _packed_band({"value": real_value(best), "low": low, "high": high})
            if isinstance(scan, Series):
                course = time_courses(draws, scan, truth, _PROB)
                data |= {"course": _packed_band(course), "side": square_side(best.shape)}
                most_changed = np.ptp(course["value"], axis=0).argmax()
                start[1:] = divmod(int(most_changed), columns)
    shown += [*layers.spread_layers(tree, scan, truth), *others, _phase_layer(best)]
    return data | {
        "frames": frames[0] if frames else 1,
        "rows": rows,
        "columns": columns,
        "aspect": columns / rows if is_square_enough(best.shape) else 1,
        "quantity": "magnitude" if np.iscomplexobj(best) else "value",
        "start": start,
        "layers": [_described(layer, layer.values.ndim > best.ndim) for layer in shown],
        "colours": {layer.colours: _colour_table(layer.colours) for layer in shown},
    }


def _some_draws(draws: JointDraws) -> tuple[list[str], list[np.ndarray]]:
    """Draws spread over the run, from each chain in turn, so that a stray chain shows."""
    chains, length = draws.images.shape[:2]
    wanted = np.clip(_DRAW_VALUES // draws.images[0, 0].size, _FEWEST_DRAWS, _MOST_DRAWS)
    count = min(wanted, draws.count)
    places = [(index % chains, index * length // count) for index in range(count)]
    labels = [f"chain {chain}, draw {draws.numbers[draw]}" for chain, draw in places]
    return labels, [draws.images[place] for place in places]


def _phase_layer(image: np.ndarray) -> Layer:
    """Real RF has its phase in its sign, which B-mode hides."""
    if np.iscomplexobj(image):
        return Layer("Phase", np.angle(image), "radians", "twilight", -np.pi, np.pi)
    top = float(np.quantile(np.abs(np.nan_to_num(image)), 0.99)) or 1
    return Layer("Signed value", image, "input's units", "RdBu_r", -top, top)


def _packed_band(named: dict[str, np.ndarray]) -> dict[str, Any]:
    """In steps that are fine beside all but the narrowest of the intervals."""
    widths = named["high"] - named["low"]
    step = np.quantile(widths[widths > 0], 0.1) / 20 if (widths > 0).any() else 0
    return {name: _packed(values, step) for name, values in named.items()}


def _described(layer: Layer, has_draws: bool) -> dict[str, Any]:
    values = _packed(layer.values, (layer.high - layer.low) / 255)
    return vars(layer) | {"values": values, "hasDraws": has_draws}


def _colour_table(name: str) -> list[list[int]]:
    return matplotlib.colormaps[name](np.linspace(0, 1, 256), bytes=True).tolist()


def _packed(values: np.ndarray, step: float) -> dict[str, Any]:
    """Values as 16-bit counts of `step`, or of the least step that spans them; 0 stands for NaN.

    Differences between neighbours, with the low bytes apart from the high ones, deflate well.
    """
    flat = np.ravel(values).astype(float)
    known = np.isfinite(flat)
    least, most = (flat[known].min(), flat[known].max()) if known.any() else (0, 0)
    step = max(step, (most - least) / (2**16 - 3)) or abs(most) or 1
    first = np.round(least / step) - 1  # a whole number of steps keeps zero exact
    counts = np.where(known, np.round(flat / step) - first, 0).astype(np.uint16)
    planes = np.diff(counts, prepend=np.uint16(0)).astype("<u2").view(np.uint8).reshape(-1, 2).T
    text = base64.b64encode(zlib.compress(planes.tobytes())).decode()
    return {"first": float(first), "step": float(step), "bytes": text}
