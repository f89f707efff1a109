"""What the benchmarks share: real scans, timers, a memory probe and the tables of the docs."""

import multiprocessing
import os
import platform
import re
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sparsescan as ss
from sparsescan.diagnostics.report.pages import format_cell

PAGES = Path(__file__).parent.parent / "docs" / "benchmarks"

# The tables give each fit's verdict.
warnings.simplefilter("ignore", ss.ReliabilityWarning)


def extra_file(name: str) -> Path | None:
    """A scan that has no download, if it is under SPARSESCAN_DATA. It only adds rows to a table."""
    folder = os.environ.get("SPARSESCAN_DATA")
    return Path(folder, name) if folder and Path(folder, name).exists() else None


def extra_kspaces(**names: str) -> dict[str, np.ndarray]:
    paths = {title: extra_file(f"mri/{name}.npz") for title, name in names.items()}
    return {title: np.load(path)["kspace"] for title, path in paths.items() if path}


def timed(function: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    answer = function(*arguments, **options)
    return answer, time.perf_counter() - began


def fastest(function: Callable[[], Any], repeats: int = 3) -> float:
    """Seconds for a call, once it is compiled."""
    function()
    return min(timed(function)[1] for _ in range(repeats))


def in_new_process(function: Callable, *arguments: Any) -> tuple[Any, float]:
    """A module-level function's answer with nothing compiled yet, and its peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, *arguments).result()


def _with_peak_memory(function: Callable, *arguments: Any) -> tuple[Any, float]:
    answer = function(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss can inherit the parent's peak
        return answer, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return answer, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def publish(name: str, rows: list[dict[str, Any]] | pd.DataFrame) -> None:
    """Print a table, and put it between `<!-- name -->` and `<!-- end -->` on the script's page."""
    page = PAGES / f"{Path(sys.argv[0]).stem}.md"
    table = pd.DataFrame(rows)
    cells = [
        [format_cell(float(f"{value:.3g}") if isinstance(value, float) else value) for value in row]
        for row in table.astype(object).itertuples(index=False)
    ]
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *cells]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n_{_machine()}_"
    print(f"{name}\n{text}\n", flush=True)
    block = f"<!-- {name} -->\n{text}\n<!-- end -->"
    old = page.read_text(encoding="utf-8") if page.exists() else ""
    new, found = re.subn(f"<!-- {name} -->.*?<!-- end -->", lambda _: block, old, flags=re.DOTALL)
    page.write_text(new if found else f"{old}\n{block}\n", encoding="utf-8")


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = names[0] if names else platform.processor()
    versions = f"Python {platform.python_version()}, JAX {metadata.version('jax')}"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} core{'s' * (cores != 1)} of {processor}; {versions}; {date.today()}."


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"unknown part {unknown.pop()}; choose from {', '.join(named)}")
    for name in sys.argv[1:] or named:
        named[name]()


_RF_DATASETS = {"liver": "mouse-liver", "beef": "beef"}
_CURVILINEAR = extra_file("ultrasound/plus_bk_curvilinear_I.npy")
RF_IMAGES = [*_RF_DATASETS, *["curvilinear"] * bool(_CURVILINEAR)]


def rf_image(name: str) -> np.ndarray:
    """One of `RF_IMAGES`, or "livers": the liver's four frames side by side."""
    if name == "curvilinear":
        return np.load(_CURVILINEAR).astype(float)
    if name == "livers":
        return np.hstack(ss.datasets.load("mouse-liver", frame="all").data)
    return ss.datasets.load(_RF_DATASETS[name]).data.copy()


def rf_crop(name: str, depth: int, lines: int) -> np.ndarray:
    """The middle lines of a real RF image, from depth 300 down, where the echoes are strong."""
    rf = rf_image(name)
    top, left = min(300, max(0, len(rf) - depth)), max(0, (rf.shape[1] - lines) // 2)
    return rf[top : top + depth, left : left + lines]


def brain(seed: int = 0) -> ss.KSpace:
    return ss.datasets.load("brain").undersample(0.43, seed=seed)


def projected(rf: np.ndarray, share: float, seed: int = 0) -> ss.RFProjections:
    matrix = ss.scans.projection_matrix(len(rf), share, seed=seed)
    return ss.RFProjections(matrix @ rf, matrix, truth=rf)


def fit_figures(scan: ss.scans.Scan, model: str, options: dict[str, Any]) -> dict[str, Any]:
    fit, seconds = timed(ss.fit, scan, model, progress=False, **options)
    diagnosis = fit.diagnose()
    print(diagnosis.figures, *diagnosis.problems, sep="\n")
    bounds = fit.predictive_interval(0.9)
    return {
        "NRMSE": fit.error(),
        "90% coverage": scan.coverage(*bounds, scan.truth),
        "passes diagnose": diagnosis.ok,
        "seconds": seconds,
    }


def cold_fit(scan: ss.scans.Scan, model: str, **options: Any) -> dict[str, Any]:
    """One fit in a new process, compiling included."""
    figures, memory = in_new_process(fit_figures, scan, model, options)
    print(scan, model, options, figures, flush=True)
    return figures | {"GB": memory}
