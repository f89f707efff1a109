"""The papers' non-Bayesian comparisons, behind one function."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsescan.baselines import echoes, fourier
from sparsescan.baselines.result import Reconstruction
from sparsescan.errors import InputError, ReliabilityWarning
from sparsescan.scans import RFProjections, RFSamples, Scan

__all__ = ["Reconstruction", "names", "reconstruct"]


def _direct(scan: Scan) -> Reconstruction:
    return Reconstruction(scan.direct_image(), True, 0)


_BASELINES: dict[str, tuple[Callable[..., Reconstruction], type[Scan]]] = {
    "direct": (_direct, Scan),
    "reweighted-l1": (fourier.reweighted_l1, RFSamples),
    "omp": (echoes.matching_pursuit, RFProjections),
    "irls-prior": (echoes.irls_with_support, RFProjections),
    "sas-irls": (echoes.alpha_stable_irls, RFProjections),
    "basis-pursuit": (echoes.basis_pursuit, RFProjections),
}


def names() -> tuple[str, ...]:
    """The baselines that `reconstruct` accepts."""
    return tuple(_BASELINES)


def check_baseline(name: str, scan: Scan) -> None:
    if name not in _BASELINES:
        raise InputError(f"unknown baseline {name!r}; baselines are {', '.join(names())}")
    if not isinstance(scan, kind := _BASELINES[name][1]):
        raise InputError(
            f"the baseline '{name}' takes {kind.__name__} scans, not {type(scan).__name__}"
        )


def reconstruct(scan: Scan, name: str, **options: Any) -> Reconstruction:
    """Run the baseline of this name. The manual lists each one's options."""
    check_baseline(name, scan)
    method = _BASELINES[name][0]
    known = list(inspect.signature(method).parameters)[1:]
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"the baseline '{name}' has no option {unknown[0]!r}; it has {known}")
    offset: np.ndarray | float = 0.0
    if isinstance(scan, RFSamples | RFProjections) and method is not _direct:
        # The Bayesian models remove an offset too, so that comparisons stay fair.
        echoes = scan.echoes()
        if (offset := echoes.offset).any():
            truth = None if scan.truth is None else scan.truth - offset
            scan = replace(scan, data=echoes.data, truth=truth)
    result = method(scan, **options)
    if not result.converged:
        message = f"'{name}' stopped short of its tolerance after {result.iterations} iterations."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return replace(result, image=result.image + offset)
