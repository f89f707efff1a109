"""Write files so that a failure never leaves half of one."""

import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from sparsescan.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def check_destination(path: PathLike, overwrite: bool) -> Path:
    """Make the folder, and raise now if the file could not be written later."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists already; to replace it, pass overwrite=True or --overwrite"
        )
    probe = _beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write in {path.parent}: {error.strerror}") from error
    return path


@contextmanager
def atomic_path(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A temporary path with the same ending, which takes `path`'s place if the block succeeds."""
    path = check_destination(path, overwrite)
    temporary = _beside(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        kept = "; the earlier file is unchanged" * path.exists()
        failure = OSError(f"cannot write {path}: {error.strerror or error}{kept}")
        failure.errno = error.errno
        raise failure from error
    finally:
        temporary.unlink(missing_ok=True)


def remove_partial_files(path: Path) -> None:
    """Those that a process left behind, if it was killed as it wrote `path`."""
    for partial in path.parent.glob(f".partial-{'?' * 8}-{glob.escape(path.name)}"):
        partial.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    return path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
