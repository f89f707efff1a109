"""What was measured: scan types, sampling patterns and simulators."""

from sparsescan.scans.base import Scan
from sparsescan.scans.kspace import KSpace
from sparsescan.scans.patterns import (
    projection_matrix,
    skipped_lines,
    uniform_samples,
    variable_density_points,
    variable_density_rows,
)
from sparsescan.scans.rf import RFProjections, RFSamples, b_mode, envelope
from sparsescan.scans.simulate_mri import simulate_head
from sparsescan.scans.simulate_rf import simulate_vessel

__all__ = [
    "KSpace",
    "RFProjections",
    "RFSamples",
    "Scan",
    "b_mode",
    "envelope",
    "projection_matrix",
    "simulate_head",
    "simulate_vessel",
    "skipped_lines",
    "uniform_samples",
    "variable_density_points",
    "variable_density_rows",
]
