"""The plots of one fit's images, model and residuals."""

import numpy as np
import scipy.stats
import xarray as xr
from matplotlib.axes import Axes

from sparsescan.diagnostics.draws import best_image
from sparsescan.diagnostics.report import layers
from sparsescan.diagnostics.report.figures import Panel, image_panel, spectrum_panel
from sparsescan.diagnostics.verdict import R_HAT_LIMIT
from sparsescan.linalg.fourier import offsets, to_kspace
from sparsescan.results.tree import group
from sparsescan.scans.base import Scan


def image_panels(tree: xr.DataTree, scan: Scan, truth: np.ndarray | None) -> list[Panel]:
    """The estimates on one scale, then the spread and the error on another."""
    shown = layers.picture_layers(tree, scan, truth) + layers.spread_layers(tree, scan, truth)
    return [
        image_panel(one.title, one.values, one.unit, cmap=one.colours, vmin=one.low, vmax=one.high)
        for one in shown
    ]


def model_panels(tree: xr.DataTree) -> list[Panel]:
    """The estimate's spectrum, and whatever maps and curves the model added."""
    spectrum = np.abs(to_kspace(np.nan_to_num(best_image(tree))))
    decibels = 20 * np.log10(np.maximum(spectrum / (spectrum.max() or 1), 1e-6))
    floor = min(np.quantile(decibels, 0.05), -20)
    panels = [spectrum_panel("Spectrum of the estimate", decibels, "dB", vmin=floor, vmax=0)]
    maps = group(tree, "model_maps")
    for name, stored in maps.data_vars.items():
        title = stored.attrs.get("long_name")
        if title is None:
            continue
        is_spectral = stored.attrs.get("axes") == "frequency"
        sd = maps[f"{name}_sd"].values if f"{name}_sd" in maps else None
        if stored.ndim == 1:
            panels.append(_curve_panel(title, stored.values, sd, is_spectral))
            continue
        panel = spectrum_panel if is_spectral else image_panel
        panels.append(panel(title, stored.values))
        if sd is not None:
            panels.append(panel(f"{title}: standard deviation", sd, cmap="magma", vmin=0))
        if f"{name}_by_chain" in maps:
            gap = np.ptp(maps[f"{name}_by_chain"].values, axis=0)
            panels.append(panel("Largest gap between chains", gap, cmap="magma", vmin=0, vmax=1))
    return panels


def _curve_panel(title: str, values: np.ndarray, sd: np.ndarray | None, is_spectral: bool) -> Panel:
    places = offsets(len(values)) / len(values) if is_spectral else np.arange(len(values))

    def draw(axes: Axes) -> None:
        axes.plot(places, values, linewidth=1)
        if sd is not None:
            axes.fill_between(places, values - 2 * sd, values + 2 * sd, alpha=0.3, label="±2 sd")
            axes.legend(fontsize=8)
        if is_spectral and np.allclose(values, np.interp(-places, places, values, period=1)):
            axes.set_xlim(0, 0.5)  # real RF's spectrum is even
        axes.set_xlabel("cycles a sample" if is_spectral else "depth, samples", fontsize=8)

    return Panel(title, draw)


def convergence_panels(tree: xr.DataTree) -> list[Panel]:
    maps = group(tree, "image_convergence")
    if not maps:
        return []
    sizes = tree["image_draws"].sizes
    kept = sizes["chain"] * sizes["draw"]
    r_hat = np.minimum(maps["r_hat"].values, 10)  # an infinite value would be left blank
    return [
        image_panel("R-hat", r_hat, cmap="RdYlBu_r", vmin=1, vmax=2 * R_HAT_LIMIT - 1),
        image_panel(
            "Bulk ESS", maps["ess_bulk"].values, f"of {kept} kept draws", vmin=0, vmax=kept
        ),
        image_panel(
            "Tail ESS", maps["ess_tail"].values, f"of {kept} kept draws", vmin=0, vmax=kept
        ),
        image_panel(
            "Monte Carlo error", maps["mcse_mean"].values, "input's units", cmap="magma", vmin=0
        ),
    ]


def check_panels(residuals: np.ndarray, discrepancies: dict[str, np.ndarray]) -> list[Panel]:
    sizes = np.abs(residuals)
    if sizes.ndim > 2:  # over the coils and frames that measured each place
        sizes = np.ma.masked_invalid(sizes.reshape(-1, *sizes.shape[-2:]))
        sizes = np.sqrt(np.mean(sizes**2, axis=0))
    values = residuals[~np.isnan(residuals)]
    if np.iscomplexobj(values):
        values = np.sqrt(2) * np.concatenate([values.real, values.imag])

    def histogram(axes: Axes) -> None:
        grid = np.linspace(-4, 4, 81)
        axes.hist(values.clip(-4, 4), grid.tolist(), density=True, label="residuals")
        axes.plot(grid, scipy.stats.norm.pdf(grid), color="black", linewidth=1, label="noise")
        axes.set_xlabel("noise standard deviations", fontsize=8)
        axes.legend(fontsize=8)

    panels = [Panel("Residuals of the estimate", histogram)]
    if sizes.ndim == 2:
        panels.append(
            image_panel("Size of each residual", sizes, "noise sd", vmin=0, interpolation="nearest")
        )
    return panels + [_discrepancy_panel(name, pairs) for name, pairs in discrepancies.items()]


def _discrepancy_panel(name: str, pairs: np.ndarray) -> Panel:
    def draw(axes: Axes) -> None:
        edges = np.histogram_bin_edges(pairs[np.isfinite(pairs)], 30).tolist()
        axes.hist(pairs[:, 0], edges, alpha=0.7, label="this scan")
        axes.hist(pairs[:, 1], edges, alpha=0.7, label="replicates")
        axes.locator_params(axis="x", nbins=5)
        axes.set_ylabel("draws", fontsize=8)
        axes.legend(fontsize=8)

    return Panel(f"Residuals: {name}", draw)
