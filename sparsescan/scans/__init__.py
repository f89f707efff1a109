"""What was measured: scan types, sampling patterns and simulators."""

from sparsescan.scans.base import Scan
from sparsescan.scans.kspace import KSpace
from sparsescan.scans.noncartesian import NonCartesianKSpace
from sparsescan.scans.patterns import (
    projection_matrix,
    skipped_lines,
    uniform_samples,
    variable_density_points,
    variable_density_rows,
)
from sparsescan.scans.rf import RFProjections, RFSamples, b_mode, envelope
from sparsescan.scans.series import Series
from sparsescan.scans.simulate.fmri import simulate_fmri
from sparsescan.scans.simulate.mri import simulate_dynamic_head, simulate_head
from sparsescan.scans.simulate.rf import simulate_vessel, simulate_vessel_series
from sparsescan.scans.trajectories import spiral_trajectory

__all__ = [
    "KSpace",
    "NonCartesianKSpace",
    "RFProjections",
    "RFSamples",
    "Scan",
    "Series",
    "b_mode",
    "envelope",
    "projection_matrix",
    "simulate_dynamic_head",
    "simulate_fmri",
    "simulate_head",
    "simulate_vessel",
    "simulate_vessel_series",
    "skipped_lines",
    "spiral_trajectory",
    "uniform_samples",
    "variable_density_points",
    "variable_density_rows",
]
