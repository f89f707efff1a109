"""Samplers and optimisers. The kernels here are numpyro `MCMCKernel`s."""

from sparsescan.inference.kernels.collapsed_gibbs import CollapsedNUTS, CollapsedSupportGibbs
from sparsescan.inference.kernels.column_gibbs import ColumnSupportGibbs
from sparsescan.inference.kernels.fft_gibbs import FFTSupportGibbs
from sparsescan.inference.kernels.scale_mixture import LorentzianGibbs, ScaleMixtureGibbs

__all__ = [
    "CollapsedNUTS",
    "CollapsedSupportGibbs",
    "ColumnSupportGibbs",
    "FFTSupportGibbs",
    "LorentzianGibbs",
    "ScaleMixtureGibbs",
]
