"""The resolution of a `roughness` reconstruction, and the weights that give a wanted one."""

from sparsescan.inference.impulses.widths import ResolutionMap
from sparsescan.resolution.responses import (
    fwhm,
    local_impulse_response,
    local_impulse_responses,
    resolution_map,
)
from sparsescan.resolution.tuning import weights_for_fwhm

__all__ = [
    "ResolutionMap",
    "fwhm",
    "local_impulse_response",
    "local_impulse_responses",
    "resolution_map",
    "weights_for_fwhm",
]
