"""A run's chains on disk, exactly as they are, so that it can go on after it is killed."""

import copy
import hashlib
import json
import time
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sparsescan._version import __version__
from sparsescan.errors import InputError
from sparsescan.inference.base import Settings, Values
from sparsescan.inference.chain import Chain
from sparsescan.inference.runner import Stage
from sparsescan.io.files import PathLike, atomic_path, check_destination, remove_partial_files
from sparsescan.models.base import Model
from sparsescan.models.hyperparameters import is_inferred
from sparsescan.results.chains import flatten, records_of, unflatten
from sparsescan.results.descriptions import describe_model
from sparsescan.results.tree import prefixed
from sparsescan.scans.base import Scan

# The wait after a checkpoint is this many times what it took, which makes them 2% of a run.
_WAIT_PER_COST = 50
_SHORTEST_WAIT = 1.0
_WAY_OUT = "to start again, delete it or pass --overwrite without --resume"


class Checkpoint:
    """The file of one run. Making this object refuses a file that belongs to any other.

    Attributes:
        earlier_seconds: What the run had taken when the file that it goes on from was written.
    """

    def __init__(self, path: PathLike, scan: Scan, model: Model, settings: Settings) -> None:
        if settings.method != "mcmc":
            raise InputError("only a method='mcmc' fit has chains to checkpoint")
        self.path = check_destination(path, overwrite=True)
        self.earlier_seconds, self._began, self._due = 0.0, time.monotonic(), 0.0
        self._run = _identity(scan, model, settings)
        self._has_warned, self._resumes = False, self.path.exists()
        self._check_file()

    def _check_file(self) -> None:
        if self.path.exists():
            with self._opened() as stored:
                self._check_run(json.loads(stored["run"].item()))
                self.earlier_seconds = float(stored["seconds"])
        remove_partial_files(self.path)

    def of_frame(self, index: int) -> "Checkpoint":
        """For frames that are fitted alone. The first has this file, and the others one beside."""
        frame = copy.copy(self)
        frame._began, frame.earlier_seconds = time.monotonic(), 0.0
        if index:
            frame.path = self.path.with_name(f"{self.path.name}.frame-{index}")
            if not self._resumes:  # it is left from an earlier run
                frame.path.unlink(missing_ok=True)
        frame._check_file()
        return frame

    def restore(self, chains: list[Chain], first: Stage) -> Stage:
        """Turn new chains into the saved ones, if there are any. Gives the stage that goes on."""
        if not self.path.exists():
            return first
        with self._opened() as stored:
            for index, chain in enumerate(chains):
                own = {name: stored[key] for name, key in _names(stored, f"{index}/").items()}
                if not unflatten(chain, prefixed(own, "chain/")):
                    raise InputError(f"{self.path} was made with another numpyro; {_WAY_OUT}")
                chain.records = records_of(prefixed(own, "parameters/"), prefixed(own, "stats/"))
                chain.images = dict(zip(own["numbers"].tolist(), own["images"], strict=True))
            return Stage(*stored["stage"].tolist())

    def save_if_due(self, stage: Stage, chains: list[Chain]) -> None:
        if time.monotonic() >= self._due:
            self.save(stage, chains)

    def save(self, stage: Stage, chains: list[Chain]) -> None:
        began = time.monotonic()
        arrays: Values = {
            "run": json.dumps(self._run),
            "stage": stage,
            "seconds": self.earlier_seconds + began - self._began,
        }
        for index, chain in enumerate(chains):
            arrays |= {f"{index}/{name}": value for name, value in _contents(chain).items()}
        try:
            with atomic_path(self.path, overwrite=True) as temporary, temporary.open("wb") as file:
                np.savez(file, **arrays)
        except (OSError, InputError) as error:  # the draws in memory are worth more
            if not self._has_warned:
                warnings.warn(f"The run goes on without a new checkpoint: {error}", stacklevel=1)
            self._has_warned = True
        now = time.monotonic()
        self._due = now + max(_SHORTEST_WAIT, _WAIT_PER_COST * (now - began))

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
                yield stored
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.path} is not a checkpoint, or is damaged ({error}); {_WAY_OUT}"
            ) from error

    def _check_run(self, saved: Values) -> None:
        differences = [
            f"another {name}"
            if name in ("scan", "model")
            else f"{name}={saved.get(name)}, not {value}"
            for name, value in self._run.items()
            if saved.get(name) != value
        ]
        if differences:
            raise InputError(
                f"{self.path} is the checkpoint of a run with {' and '.join(differences)}; "
                + _WAY_OUT
            )


def remove_checkpoint(path: Path) -> None:
    for file in path.parent.iterdir():
        if file.name.partition(".frame-")[0] == path.name or file == path:
            file.unlink()


def _names(keys: Iterable[str], prefix: str) -> Values:
    return prefixed({key: key for key in keys}, prefix)


def _contents(chain: Chain) -> Values:
    """Lists stay lists, so that only one of them at a time is copied into an array."""
    arrays = {f"chain/{name}": value for name, value in flatten(chain).items()}
    for part in ("parameters", "stats"):
        rows = [getattr(record, part) for record in chain.records]
        arrays |= {f"{part}/{name}": [row[name] for row in rows] for name in (rows or [{}])[0]}
    return arrays | {"numbers": list(chain.images), "images": list(chain.images.values())}


def _identity(scan: Scan, model: Model, settings: Settings) -> Values:
    """All that the draws depend on. A scan's notes, which name its file, are no part of that."""
    frames = getattr(scan, "frames", [scan])
    measured = [
        getattr(one, f.name)
        for one in frames
        for f in fields(one)
        if f.name not in ("notes", "truth")
    ]
    # A prior that wraps another is described without all its parameters.
    priors = [one for field in fields(model) if is_inferred(one := getattr(model, field.name))]
    return {
        "scan": _digest(type(scan).__name__, *measured),
        "model": _digest(describe_model(model), *map(np.asarray, jax.tree.leaves(priors))),
        "sparsescan": __version__,
        **asdict(settings),
    }


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    for value in values:
        is_array = isinstance(value, np.ndarray)
        digest.update(repr(value.shape if is_array else value).encode())
        digest.update(value.tobytes() if is_array else b"")
    return digest.hexdigest()
