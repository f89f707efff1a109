"""Plots of a run's path: the chains' traces and ranks, or an optimiser's progress."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sparsescan.diagnostics.report.figures import Panel
from sparsescan.diagnostics.scalars import scalar_draws
from sparsescan.results.frames import frame_trees
from sparsescan.results.tree import SAMPLE_DIMS, group

_MOST_TRACES = 8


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
    """ArviZ draws on these axes, in place of a figure of its own."""
    import arviz_plots  # a fit does not need it

    places = dict(zip(SAMPLE_DIMS, map(np.arange, draws.shape), strict=True))
    data = xr.Dataset({"value": (SAMPLE_DIMS, draws)}, places)
    targets = xr.Dataset({"figure": np.array(axes.figure, object), "plot": np.array(axes, object)})
    arviz_plots.plot_trace(
        xr.DataTree.from_dict({"posterior": data}),
        plot_collection=arviz_plots.PlotCollection(
            data, xr.DataTree(targets), aes={"color": ["chain"]}, backend="matplotlib"
        ),
        visuals={"title": False, "trace": {"linewidth": 0.6, "alpha": 0.8}},
    )
    axes.set_xlabel("draw", fontsize=8)


def _ranks(draws: np.ndarray, axes: Axes) -> None:
    """Not ArviZ's `plot_rank`: in 0.23 it shows a chain that is stuck below the rest as perfect."""
    # Random tie-breaking keeps a discrete value's histogram flat.
    jitter = np.random.default_rng(0).random(draws.size)
    ranks = np.argsort(np.lexsort((jitter, draws.ravel()))).reshape(draws.shape)
    edges = np.linspace(0, draws.size, 13)
    for chain, own in enumerate(ranks):
        heights = np.histogram(own, edges)[0] / len(own) * 12
        axes.stairs(chain + 0.45 * heights, edges, baseline=chain, fill=True, alpha=0.8)
        axes.axhline(chain + 0.45, color="black", linewidth=0.6, linestyle="--")
    axes.set_yticks(range(len(draws)))
    axes.set_ylabel("chain", fontsize=8)
    axes.set_xlabel("rank among all draws", fontsize=8)
