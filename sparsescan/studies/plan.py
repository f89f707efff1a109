"""What a study is made of, and the cells that it expands to."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from sparsescan import baselines as baseline_methods
from sparsescan.errors import InputError, fraction, whole_number
from sparsescan.inference.base import Settings
from sparsescan.models.base import Model
from sparsescan.results.descriptions import describe_model
from sparsescan.scans import (
    KSpace,
    RFProjections,
    RFSamples,
    Scan,
    projection_matrix,
    uniform_samples,
    variable_density_points,
)
from sparsescan.studies.labels import Models, labelled_models


def _masked(pattern: Callable) -> Callable[[Any, float, int], Scan]:
    def sample(scan: Any, share: float, seed: int) -> Scan:
        return scan.without(
            np.broadcast_to(~pattern(scan.image_shape, share, seed=seed), scan.data.shape)
        )

    return sample


def _projected(kind: str) -> Callable[[Any, float, int], Scan]:
    def sample(scan: RFSamples, share: float, seed: int) -> Scan:
        matrix = projection_matrix(len(scan.data), share, kind=kind, seed=seed)
        return RFProjections(matrix @ scan.data, matrix, notes=scan.notes)

    return sample


def _usual(scan: Scan, share: float, seed: int) -> Scan:
    return scan.undersample(share, seed=seed)


SAMPLINGS: dict[str, tuple[type[Scan], Callable[[Any, float, int], Scan]]] = {
    "rows": (KSpace, _usual),
    "points": (KSpace, _masked(variable_density_points)),
    "lines": (RFSamples, _usual),
    "uniform": (RFSamples, _masked(uniform_samples)),
    "gaussian": (RFSamples, _projected("gaussian")),
    "bernoulli": (RFSamples, _projected("bernoulli")),
}


@dataclass(frozen=True)
class Cell:
    """One reconstruction. `model` is None for a baseline, and `share` for a scan taken as it is."""

    scan_name: str
    scan: Scan = field(repr=False)
    sampling: str | None
    share: float | None
    mask: int
    method: str
    model: Model | None
    settings: Settings
    key: str = ""
    name: str = ""  # of its files. Left out: the key

    @property
    def stem(self) -> str:
        return self.name or self.key

    def keyed(self, scan_digest: str) -> "Cell":
        """With a key that changes whenever anything that the result depends on does."""
        method: Any = self.settings.seed
        if self.model is not None:
            method = [describe_model(self.model), asdict(self.settings)]
        parts = [self.scan_name, scan_digest, self.sampling, self.share, self.mask, self.method]
        key = hashlib.sha256(json.dumps([*parts, method]).encode()).hexdigest()[:16]
        return replace(self, key=key)

    def sampled_scan(self) -> Scan:
        if self.share is None:
            return self.scan
        sample = _usual if self.sampling is None else SAMPLINGS[self.sampling][1]
        seed = int(np.random.SeedSequence([self.settings.seed, self.mask]).generate_state(1)[0])
        return replace(sample(self.scan, self.share, seed), truth=self.scan.direct_image())


@dataclass(frozen=True)
class Study:
    """Scans × sampling shares × masks × models and baselines. `run_study` runs it.

    Args:
        scans: By name. A stack of slices or frames is one scan for each.
        models: Names or model objects; or a mapping from labels to them.
        baselines: Names from `sparsescan.baselines`.
        shares: How much of each full scan to keep. Left out, each is reconstructed as it is.
        masks: Random masks, or matrices, for each share.
        sampling: "rows" or "points" of k-space; "lines" or "uniform" samples of RF; "gaussian" or
            "bernoulli" projections of RF. Left out: rows, or lines.
        fit: Arguments for every `fit`. Its seed picks the masks too.
        keep_fits: Save each whole fit, beside its image.
        title: Of the report.
    """

    scans: Mapping[str, Scan]
    models: Models = ()
    _: KW_ONLY
    baselines: Sequence[str] = ()
    shares: Sequence[float] = ()
    masks: int = 1
    sampling: str | None = None
    fit: Mapping[str, Any] = field(default_factory=dict)
    keep_fits: bool = False
    title: str = "Study"

    def __post_init__(self) -> None:
        if (
            not isinstance(self.scans, Mapping)
            or not self.scans
            or not all(isinstance(s, Scan) for s in self.scans.values())
        ):
            raise InputError("scans must map at least one name to a scan")
        object.__setattr__(self, "models", labelled_models(self.models))
        if not self.models and not self.baselines:
            raise InputError("models and baselines are both empty, so there is nothing to run")
        for share in self.shares:
            fraction("each of shares", share, allow_one=True)
        for name, listed in (
            ("shares", self.shares),
            ("baselines", [*self.baselines, *self.models]),
        ):
            if len(set(listed)) < len(listed):
                raise InputError(f"{name} lists the same entry twice")
        if whole_number("masks", self.masks, 1) > 1 and not self.shares:
            raise InputError("masks needs shares: without them, the scans are not undersampled")
        if self.sampling not in (None, *SAMPLINGS):
            raise InputError(
                f"sampling must be one of {', '.join(SAMPLINGS)}, not {self.sampling!r}"
            )
        if self.sampling is not None and not self.shares:
            raise InputError("sampling needs shares: without them, the scans are not undersampled")
        for name, scan in self.scans.items():
            try:
                self._check_scan(name, scan)
            except InputError as error:
                raise InputError(f"scans: '{name}': {error}") from error

    def _check_scan(self, name: str, scan: Scan) -> None:
        if self.sampling is not None and not isinstance(scan, SAMPLINGS[self.sampling][0]):
            raise InputError(f"sampling '{self.sampling}' is not for {type(scan).__name__} scans")
        for share in self.shares:
            scan.undersample(share)  # refuses a scan that is not full
        sampled = next(self._cells_of(name, scan)).sampled_scan()
        for model in labelled_models(self.models).values():
            model.check_scan(sampled)
        for baseline in self.baselines:
            baseline_methods.check_baseline(baseline, sampled)

    def _cells(self) -> list[Cell]:
        cells = []
        for name, scan in self.scans.items():
            digest = digest_of(scan)
            cells += [cell.keyed(digest) for cell in self._cells_of(name, scan)]
        return cells

    def _cells_of(self, name: str, scan: Scan) -> Iterator[Cell]:
        settings = Settings.of(**self.fit)
        methods = labelled_models(self.models) | dict.fromkeys(self.baselines)
        shares: Sequence[float | None] = self.shares or [None]
        for share in shares:
            for mask in range(self.masks):
                for method, model in methods.items():
                    yield Cell(str(name), scan, self.sampling, share, mask, method, model, settings)


def digest_of(scan: Scan) -> str:
    digest = hashlib.sha256()
    for item in fields(scan):
        value = getattr(scan, item.name)
        if isinstance(value, np.ndarray):
            digest.update(repr(value.shape).encode() + value.tobytes())
        elif item.name == "frames":
            digest.update("".join(map(digest_of, value)).encode())
        elif item.name != "notes":
            digest.update(repr(value).encode())
    return digest.hexdigest()
