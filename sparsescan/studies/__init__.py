"""Judge models and samplers: held-out comparison, calibration, and sweeps over many scans."""

from sparsescan.studies.calibration import Calibration, Coverage, calibrate, coverage
from sparsescan.studies.comparison import compare, plot_comparison, report_comparison
from sparsescan.studies.plan import Study
from sparsescan.studies.running import run_study
from sparsescan.studies.study_file import read_study
from sparsescan.studies.study_report import plot_study, report_study

__all__ = [
    "Calibration",
    "Coverage",
    "Study",
    "calibrate",
    "compare",
    "coverage",
    "plot_comparison",
    "plot_study",
    "read_study",
    "report_comparison",
    "report_study",
    "run_study",
]
