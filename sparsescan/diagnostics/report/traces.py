"""Plots of a run's path: the chains' traces and ranks, or an optimiser's progress."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import arviz_stats
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sparsescan.diagnostics.report.figures import Panel
from sparsescan.diagnostics.scalars import scalar_draws
from sparsescan.results.frames import frame_trees
from sparsescan.results.tree import SAMPLE_DIMS, group

_MOST_TRACES = 8
# Draws a chain in a rank plot: fewer make no curve, and ArviZ 0.23 simulates its band slowly.
_FEWEST_RANKED, _MOST_RANKED, _BAND_SIMULATIONS = 20, 100, 200


def trace_panels(tree: xr.DataTree) -> list[Panel]:
    """A trace and a rank plot for each scalar; for a MAP fit, the optimiser's path."""
    if frames := frame_trees(tree):  # each has a run of its own; the stills show the middle one
        middle = len(frames) // 2
        own = trace_panels(frames[middle])
        return [replace(panel, title=f"{panel.title}, frame {middle}") for panel in own]
    if "sample_stats" not in tree.children:
        trace = group(tree, "optimiser").data_vars
        return [
            Panel(f"Optimiser: {_spoken(name)}", partial(_path, values.values))
            for name, values in trace.items()
        ]
    panels = []
    for name, draws in list(scalar_draws(tree).data_vars.items())[-_MOST_TRACES:]:
        panels.append(Panel(f"Trace of {_spoken(name)}", partial(_trace, draws.values)))
        if len(draws) > 1 and draws.sizes["draw"] >= _FEWEST_RANKED:
            panels.append(Panel(f"Ranks of {_spoken(name)}", partial(_ranks, draws.values)))
    return panels


def _spoken(name: object) -> str:
    if name == "lp":
        return "the log density"
    *words, last = str(name).split("_")
    part = {"real": ", real part", "imag": ", imaginary part"}.get(last) if words else None
    return " ".join(words) + part if part else " ".join([*words, last])


def _path(values: np.ndarray, axes: Axes) -> None:
    axes.plot(np.arange(1, len(values) + 1), values, marker="." if len(values) < 30 else "")
    if len(values) and values.min() > 0 and values.max() > 100 * values.min():
        axes.set_yscale("log")
    axes.set_xlabel("iteration", fontsize=8)


def _trace(draws: np.ndarray, axes: Axes) -> None:
    _arviz_plot("plot_trace", draws, axes, {"trace": {"linewidth": 0.6, "alpha": 0.8}})
    axes.set_xlabel("draw", fontsize=8)


def _ranks(draws: np.ndarray, axes: Axes) -> None:
    # Random tie-breaking keeps a discrete value's ranks uniform.
    jitter = np.random.default_rng(0).random(draws.size)
    ranks = np.argsort(np.lexsort((jitter, draws.ravel()))).reshape(draws.shape).astype(float)
    # ArviZ's band and test are for independent draws.
    count = np.clip(arviz_stats.ess(ranks) / len(ranks), _FEWEST_RANKED, _MOST_RANKED)
    kept = np.linspace(0, draws.shape[1] - 1, min(int(count), draws.shape[1]), dtype=int)
    stats = {"ecdf_pit": {"n_simulations": _BAND_SIMULATIONS}}
    _arviz_plot("plot_rank", ranks[:, kept], axes, {"remove_axis": False}, stats=stats)
    axes.set_xlabel("rank among all chains' draws", fontsize=8)
    axes.set_ylabel("share of a chain below, less expected", fontsize=8)


def _arviz_plot(
    function: str, draws: np.ndarray, axes: Axes, visuals: dict, **options: Any
) -> None:
    """Have ArviZ draw (chain, draw) values on these axes, in place of a figure of its own."""
    import arviz_plots  # a fit does not need it

    places = dict(zip(SAMPLE_DIMS, map(np.arange, draws.shape), strict=True))
    data = xr.Dataset({"value": (SAMPLE_DIMS, draws)}, places)
    targets = xr.Dataset({"figure": np.array(axes.figure, object), "plot": np.array(axes, object)})
    collection = arviz_plots.PlotCollection(
        data, xr.DataTree(targets), aes={"color": ["chain"]}, backend="matplotlib"
    )
    tree = xr.DataTree.from_dict({"posterior": data})
    options |= {"plot_collection": collection, "visuals": {"title": False, **visuals}}
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of its use of xarray
        getattr(arviz_plots, function)(tree, **options)
