"""Run a study's cells on Dask, saving each as it finishes."""

import json
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from sparsescan import baselines, metrics
from sparsescan._pipeline import reconstruct
from sparsescan._progress import progress_bar
from sparsescan._threads import available_cores
from sparsescan._version import __version__
from sparsescan.diagnostics.draws import best_image, predictive_interval
from sparsescan.diagnostics.verdict import diagnose
from sparsescan.errors import InputError, ReliabilityWarning, import_extra, whole_number
from sparsescan.io.files import PathLike, atomic_path, check_destination
from sparsescan.io.tables import write_csv
from sparsescan.results.files import write_result
from sparsescan.scans.base import Scan
from sparsescan.studies.plan import Cell, Study

_SCORES = ("nrmse", "psnr", "ssim", "coverage")
_COLUMNS = (
    "scan",
    "share",
    "mask",
    "method",
    "status",
    *_SCORES,
    "reliable",
    "seconds",
    "message",
    "cell",
)


class _Outcome(NamedTuple):
    row: dict[str, Any]
    image: np.ndarray | None = None
    tree: xr.DataTree | None = None


def run_study(
    study: Study,
    out: PathLike,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run every cell that `out` does not hold already, and return a row for each cell.

    A cell that fails is recorded, and tried again by the next run. The table is also written to
    `out/table.csv`, and each cell's image to `out/cells/<cell>.npy`.

    Args:
        study: What to run.
        out: The study's folder.
        scheduler: The address of a Dask scheduler. Left out: a local cluster on loopback.
        workers: Processes in that local cluster. Left out: one for every two cores. With 0 the
            cells run in this process, and Dask is not needed.
        progress: Show a progress bar.
    """
    if workers is not None:
        whole_number("workers", workers, 0)
        if scheduler is not None:
            raise InputError("workers is for the local cluster; a scheduler brings its own")
    folder = Path(out).expanduser() / "cells"
    check_destination(folder / "cell.json", overwrite=True)
    cells = study._cells()
    rows = {
        cell.key: row for cell in cells if (row := _finished_row(folder, cell, study.keep_fits))
    }
    pending = [cell for cell in cells if cell.key not in rows]
    outcomes = _outcomes(pending, study.keep_fits, scheduler, workers)
    bar = progress_bar(progress, total=len(cells), initial=len(rows), desc="study", unit="cell")
    with bar, closing(outcomes):  # type: ignore[type-var]
        for cell, outcome in outcomes:
            rows[cell.key] = _save(folder, cell, outcome)
            bar.update()
    table = pd.DataFrame([rows[cell.key] for cell in cells]).reindex(columns=_COLUMNS)
    table.attrs = {"title": study.title, "fit": dict(study.fit)}
    write_csv(table, folder.parent / "table.csv", overwrite=True)
    if failed := (table["status"] == "failed").sum():
        message = f"{failed} of {len(table)} cells failed; the table's messages say why."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return table


def _finished_row(folder: Path, cell: Cell, keep_fits: bool) -> dict[str, Any] | None:
    try:
        row = json.loads((folder / f"{cell.key}.json").read_text(encoding="utf-8"))
    except (FileNotFoundError, ValueError):
        return None
    endings = ["npy", "nc"] if keep_fits and cell.model is not None else ["npy"]
    complete = all((folder / f"{cell.key}.{ending}").exists() for ending in endings)
    return row if row["status"] == "done" and complete else None


def _save(folder: Path, cell: Cell, outcome: _Outcome) -> dict[str, Any]:
    if outcome.image is not None:
        with atomic_path(folder / f"{cell.key}.npy", overwrite=True) as temporary:
            np.save(temporary, outcome.image)
    if outcome.tree is not None:
        write_result(outcome.tree, folder / f"{cell.key}.nc", overwrite=True)
    share = cell.scan.share if cell.share is None else cell.share
    row = {"scan": cell.scan_name, "share": share, "mask": cell.mask, "method": cell.method}
    row |= outcome.row | {"cell": cell.key}
    # Last, because this file is what marks the cell as finished.
    with atomic_path(folder / f"{cell.key}.json", overwrite=True) as temporary:
        temporary.write_text(json.dumps(row), encoding="utf-8")
    return row


def _outcomes(
    cells: list[Cell], keep_fits: bool, scheduler: str | None, workers: int | None
) -> Iterator[tuple[Cell, _Outcome]]:
    if workers == 0 or not cells:
        yield from ((cell, _run_cell(cell, keep_fits)) for cell in cells)
        return
    distributed = import_extra("distributed", "studies", "A study on Dask (workers=0 does without)")
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=min(len(cells), workers or max(1, available_cores() // 2)),
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
            )
        )
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        if scheduler is not None:
            _check_versions(client)
        with warnings.catch_warnings():
            # Each task carries its scan: scattered data would be lost with the worker that held it.
            warnings.filterwarnings("ignore", "Sending large graph")
            waiting = {
                client.submit(_run_remotely, __version__, cell, keep_fits, pure=False): cell
                for cell in cells
            }
        for future in distributed.as_completed(list(waiting), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a cell that kills every worker that tries it
                outcome = _failure(error)
            yield waiting.pop(future), outcome
            future.release()


def _check_versions(client: Any) -> None:
    def version_there() -> str | None:  # nested, so that it is sent whole and needs no package
        try:
            import sparsescan

            return sparsescan.__version__
        except ImportError:
            return None

    for address, found in client.run(version_there).items():
        _require_version(f"the worker {address}", found, __version__)
    # The scheduler unpickles the tasks, so it needs the package too.
    _require_version("the scheduler", client.run_on_scheduler(version_there), __version__)


def _require_version(machine: str, found: str | None, wanted: str) -> None:
    if found != wanted:
        has = f"sparsescan {found}" if found else "no sparsescan"
        raise InputError(
            f"{machine} has {has}, and the study is run from version {wanted}; install that "
            "version on the scheduler and on every worker"
        )


def _run_remotely(version: str, cell: Cell, keep_fits: bool) -> _Outcome:
    _require_version("a worker that joined later", __version__, version)
    return _run_cell(cell, keep_fits)


def _failure(error: Exception) -> _Outcome:
    return _Outcome(
        {"status": "failed", "reliable": False, "message": f"{type(error).__name__}: {error}"}
    )


def _run_cell(cell: Cell, keep_fits: bool) -> _Outcome:
    # One BLAS thread everywhere, since the order of its sums depends on the thread count.
    with warnings.catch_warnings(), threadpool_limits(1, "blas"):
        warnings.simplefilter("ignore", ReliabilityWarning)  # the row says so
        try:
            return _reconstruct_cell(cell, keep_fits)
        except Exception as error:
            return _failure(error)


def _reconstruct_cell(cell: Cell, keep_fits: bool) -> _Outcome:
    scan, tree = cell.sampled_scan().calibrated(), None
    began = time.perf_counter()
    if cell.model is None:
        result = baselines.reconstruct(scan, cell.method)
        image, problems = (
            result.image,
            ["It stopped short of its tolerance."] * (not result.converged),
        )
    else:
        tree = reconstruct(scan, cell.model, cell.settings, progress=False)
        if tree.attrs["cut_short"] != "no":
            raise KeyboardInterrupt
        image, problems = best_image(tree), diagnose(tree).problems
    row = {"status": "done", "reliable": not problems, "message": " ".join(problems)}
    row["seconds"] = time.perf_counter() - began
    if scan.truth is not None:
        row |= _scores(scan, scan.truth, image, tree)
    return _Outcome(row, image, tree if keep_fits else None)


def _scores(
    scan: Scan, truth: np.ndarray, image: np.ndarray, tree: xr.DataTree | None
) -> dict[str, float]:
    pair = scan.scored(scan.complete(image)), scan.scored(truth)
    scores = {"nrmse": metrics.nrmse(*pair), "psnr": metrics.psnr(*pair)}
    if min(truth.shape) >= metrics.SSIM_WINDOW:
        scores["ssim"] = metrics.ssim(*pair)
    if tree is not None and "image_draws" in tree.children and scan.uncertain_pixels().any():
        scores["coverage"] = scan.coverage(*predictive_interval(tree, scan, 0.9), truth)
    return scores
