"""Write tables for spreadsheets."""

import pandas as pd

from sparsescan.io.files import PathLike, atomic_path


def write_csv(table: pd.DataFrame, path: PathLike, overwrite: bool) -> None:
    """The columns, without the index. Text that would pass for a formula gains an apostrophe."""
    with atomic_path(path, overwrite) as temporary:
        table.map(_as_text).rename(columns=_as_text).to_csv(temporary, index=False)


def _as_text(cell: object) -> object:
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell
