"""A study's error curves and its report."""

from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sparsescan.diagnostics.report.figures import Panel, literal, panel_grid
from sparsescan.diagnostics.report.pages import Section, Verdict, write_page
from sparsescan.errors import InputError
from sparsescan.io.files import PathLike

_METRICS = {"nrmse": "NRMSE", "psnr": "PSNR (dB)", "ssim": "SSIM", "coverage": "90% coverage"}
_MOST_PANELS = 12
_MOST_ROWS = 500


def plot_study(table: pd.DataFrame, metric: str = "nrmse") -> Figure:
    """A `metric` of the `table` against the share of samples, by scan. Bands span the masks."""
    if metric not in _METRICS:
        raise InputError(f"metric must be one of {', '.join(_METRICS)}, not {metric!r}")
    panels = _curves(table, metric)
    if not panels:
        raise InputError(
            f"no cell has a {metric}: the scans' truth is unknown, or every cell failed"
        )
    return panel_grid(panels)


def _curves(table: pd.DataFrame, metric: str) -> list[Panel]:
    colours = {method: f"C{index}" for index, method in enumerate(table["method"].unique())}

    def draw(rows: pd.DataFrame, axes: Axes) -> None:
        lines = {}
        for method, own in rows.groupby("method", sort=False):
            spread = own.groupby("share")[metric].agg(["mean", "min", "max"])
            shares, colour = 100 * spread.index, colours[method]
            (lines[literal(method)],) = axes.plot(
                shares, spread["mean"], marker="o", markersize=4, color=colour
            )
            axes.fill_between(shares, spread["min"], spread["max"], alpha=0.15, color=colour)
        axes.set_xlabel("samples kept (%)", fontsize=8)
        axes.set_ylabel(_METRICS[metric], fontsize=8)
        axes.legend(lines.values(), lines.keys(), fontsize=7)

    scored = table.dropna(subset=metric)
    groups = list(scored.groupby("scan", sort=False))
    if len(groups) > _MOST_PANELS:
        groups = [(f"All {len(groups)} scans", scored)]
    return [Panel(str(name), partial(draw, rows)) for name, rows in groups]


def report_study(table: pd.DataFrame, path: PathLike) -> Path:
    """Write the table that `run_study` gave as one self-contained HTML file."""
    failed = table[table["status"] == "failed"]
    unreliable = table[(table["status"] == "done") & ~table["reliable"]]
    problems = [
        f"{method}: {len(rows)} of its cells {what}. "
        f"The first, on {rows['scan'].iloc[0]}: {rows['message'].iloc[0]}"
        for what, troubled in (("failed", failed), ("did not pass their checks", unreliable))
        for method, rows in troubled.groupby("method", sort=False)
    ]
    headline, sections = f"{len(table) - len(failed)} of {len(table)} cells finished.", []
    # Methods are ranked only on the cases that all of them finished.
    errors = table.pivot(index=["scan", "share", "mask"], columns="method", values="nrmse").dropna()
    if not errors.empty:
        headline += f" {errors.mean().idxmin()} has the lowest mean error."
    if panels := _curves(table, "nrmse"):
        reading = "Errors are taken with the measured samples put back. Bands span the masks."
        sections.append(Section("Error against the share of samples", [reading], panels=panels))
    columns = [*_METRICS, "reliable", "seconds"]
    means = (
        table.astype({"reliable": float}).groupby(["method", "share"], sort=False)[columns].mean()
    )
    means = means.reset_index("share").sort_values("share", kind="stable").dropna(axis=1, how="all")
    sections.append(Section("Means over scans and masks", table=means))
    cells = table.drop(columns="message").dropna(axis=1, how="all").set_index("scan")
    where = (
        f"The first {_MOST_ROWS} rows. " * (len(cells) > _MOST_ROWS)
        + "Each cell's image is cells/<cell>.npy."
    )
    sections.append(Section("Cells", [where], table=cells.head(_MOST_ROWS)))
    options = ", ".join(f"{name}={value!r}" for name, value in table.attrs.get("fit", {}).items())
    subtitle = (
        f"{table['scan'].nunique()} scans · {table['method'].nunique()} methods · fit({options})"
    )
    write_page(
        path,
        table.attrs.get("title", "Study"),
        subtitle,
        Verdict(not problems, headline, "", problems),
        sections,
    )
    return Path(path)
