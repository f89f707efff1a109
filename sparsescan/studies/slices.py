"""Reconstruct the slices of a file side by side, each saved on its own."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sparsescan.errors import InputError
from sparsescan.inference.base import Settings
from sparsescan.inference.engines.registry import resolve_model
from sparsescan.io.stack import merged_notes
from sparsescan.scans.base import Scan
from sparsescan.studies.plan import Cell, digest_of
from sparsescan.studies.running import COLUMNS, run_cells

_NOT_FOR_SLICES = ("scan", "mask", "cell")


def _stem(number: int) -> str:
    return f"slice-{number:03}"


def run_slices(
    scans: Iterable[tuple[int, Scan | InputError]],
    count: int,
    model: str | None,
    settings: Settings,
    folder: Path,
    **where: Any,
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each slice in their order, and the reader's notes.

    A slice that `folder` holds already, from the same data and settings, is not run again.
    """
    named = None if model is None else resolve_model(model)
    rows: dict[int, dict[str, Any]] = {}
    notes: dict[int, tuple[str, ...]] = {}

    def cells() -> Iterator[Cell]:
        for number, scan in scans:
            rows[number], stem = {}, _stem(number)
            if isinstance(scan, InputError):
                rows[number] = {"status": "failed", "reliable": False, "message": str(scan)}
                for stale in folder.glob(f"{stem}.*"):
                    stale.unlink()
                continue
            notes[number] = scan.notes
            chosen = named or resolve_model(scan.default_model)
            cell = Cell(str(number), scan, None, None, 0, chosen.name, chosen, settings, name=stem)
            yield cell.keyed(digest_of(scan))

    done = run_cells(cells(), count, folder, keep_fits=True, unit="slice", **where)
    rows |= {int(row["scan"]): row for row in done}
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="slice"))
    columns = [name for name in COLUMNS if name in table and name not in _NOT_FOR_SLICES]
    return table[columns], merged_notes("slice", notes)


def stacked_images(table: pd.DataFrame, folder: Path) -> np.ndarray:
    """The slices' images along a first axis, with NaN for those that failed."""
    done = table.index[table["status"] == "done"]
    images = {number: np.load(folder / f"{_stem(number)}.npy") for number in done}
    if len({image.shape for image in images.values()}) > 1:
        raise InputError(f"the slices differ in shape, so they make no volume; see {folder}")
    missing = np.full_like(images[done[0]], np.nan)
    return np.array([images.get(number, missing) for number in table.index])
