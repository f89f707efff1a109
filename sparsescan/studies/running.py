"""Run a study's cells on Dask, saving each as it finishes."""

import itertools
import json
import time
import warnings
from collections.abc import Iterable, Iterator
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
from sparsescan.io.limits import MOST_BYTES
from sparsescan.io.tables import write_csv
from sparsescan.results.files import write_result
from sparsescan.scans.base import Scan
from sparsescan.studies.plan import Cell, Study

_SCORES = ("nrmse", "psnr", "ssim", "coverage")
COLUMNS = (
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
    folder, cells = Path(out).expanduser() / "cells", study._cells()
    rows = run_cells(cells, len(cells), folder, study.keep_fits, scheduler, workers, progress)
    table = pd.DataFrame(rows).reindex(columns=COLUMNS)
    table.attrs = {"title": study.title, "fit": dict(study.fit)}
    write_csv(table, folder.parent / "table.csv", overwrite=True)
    if failed := (table["status"] == "failed").sum():
        message = f"{failed} of {len(table)} cells failed; the table's messages say why."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return table


def run_cells(
    cells: Iterable[Cell],
    count: int,
    folder: Path,
    keep_fits: bool,
    scheduler: str | None,
    workers: int | None,
    progress: bool,
    unit: str = "cell",
) -> list[dict[str, Any]]:
    """A row for each of `count` cells, which are taken only as there is room to run them."""
    if workers is not None:
        whole_number("workers", workers, 0)
        if scheduler is not None:
            raise InputError("workers is for the local cluster; a scheduler brings its own")
    check_destination(folder / "cell.json", overwrite=True)
    rows: dict[str, Any] = {}
    bar = progress_bar(progress, total=count, desc=f"{unit}s", unit=unit)

    def pending() -> Iterator[Cell]:
        for cell in cells:
            rows[cell.key] = _finished_row(folder, cell, keep_fits)
            if rows[cell.key]:
                bar.update()
            else:
                yield cell

    outcomes = _outcomes(pending(), count, keep_fits, scheduler, workers)
    with bar, closing(outcomes):  # type: ignore[type-var]
        for cell, outcome in outcomes:
            rows[cell.key] = _save(folder, cell, outcome)
            bar.update()
    return list(rows.values())


def _finished_row(folder: Path, cell: Cell, keep_fits: bool) -> dict[str, Any] | None:
    try:
        row = json.loads((folder / f"{cell.stem}.json").read_text(encoding="utf-8"))
    except (FileNotFoundError, ValueError):
        return None
    endings = ["npy", "nc"] if keep_fits and cell.model is not None else ["npy"]
    complete = all((folder / f"{cell.stem}.{ending}").exists() for ending in endings)
    return row if (row["status"], row["cell"]) == ("done", cell.key) and complete else None


def _save(folder: Path, cell: Cell, outcome: _Outcome) -> dict[str, Any]:
    for ending in ("json", "npy", "nc"):  # what is there came from other data or settings
        (folder / f"{cell.stem}.{ending}").unlink(missing_ok=True)
    if outcome.image is not None:
        with atomic_path(folder / f"{cell.stem}.npy", overwrite=True) as temporary:
            np.save(temporary, outcome.image)
    if outcome.tree is not None:
        write_result(outcome.tree, folder / f"{cell.stem}.nc", overwrite=True)
    share = cell.scan.share if cell.share is None else cell.share
    row = {"scan": cell.scan_name, "share": share, "mask": cell.mask, "method": cell.method}
    row |= outcome.row | {"cell": cell.key}
    # Last, because this file is what marks the cell as finished.
    with atomic_path(folder / f"{cell.stem}.json", overwrite=True) as temporary:
        temporary.write_text(json.dumps(row), encoding="utf-8")
    return row


def _outcomes(
    cells: Iterator[Cell], count: int, keep_fits: bool, scheduler: str | None, workers: int | None
) -> Iterator[tuple[Cell, _Outcome]]:
    if (first := next(cells, None)) is None:
        return
    cells = itertools.chain([first], cells)
    if workers == 0:
        yield from ((cell, _run_cell(cell, keep_fits)) for cell in cells)
        return
    distributed = import_extra("distributed", "studies", "Running on Dask (workers=0 does without)")
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=min(count, workers or max(1, available_cores() // 2)),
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
        waiting: dict[Any, Cell] = {}
        finished = distributed.as_completed(loop=client.loop)

        def submit() -> None:
            """Enough to keep every worker busy, and more while their scans fit in memory."""
            threads = max(1, sum(client.nthreads().values()))
            held = sum(cell.scan.data.nbytes for cell in waiting.values())
            while (held < MOST_BYTES or len(waiting) < threads) and (cell := next(cells, None)):
                with warnings.catch_warnings():
                    # Each task carries its scan: scattered data would be lost with their worker.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = client.submit(_run_remotely, __version__, cell, keep_fits, pure=False)
                waiting[future], held = cell, held + cell.scan.data.nbytes
                finished.add(future)

        submit()
        for future in finished:
            try:
                outcome = future.result()
            except Exception as error:  # such as a cell that kills every worker that tries it
                outcome = _failure(error)
            yield waiting.pop(future), outcome
            future.release()
            submit()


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
            f"{machine} has {has}, and the run is started from version {wanted}; install that "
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
    if min(truth.shape[-2:]) >= metrics.SSIM_WINDOW:
        frames = (one.reshape(-1, *truth.shape[-2:]) for one in pair)
        scores["ssim"] = float(np.mean(list(map(metrics.ssim, *frames))))
    if tree is not None and "image_draws" in tree.children and scan.uncertain_pixels().any():
        scores["coverage"] = scan.coverage(*predictive_interval(tree, scan, 0.9), truth)
    return scores
