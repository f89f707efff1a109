"""Samplers and optimisers. The kernels here are numpyro `MCMCKernel`s."""

from sparsescan.inference.collapsed_gibbs import CollapsedNUTS, CollapsedSupportGibbs
from sparsescan.inference.fft_gibbs import FFTSupportGibbs
from sparsescan.inference.lorentzian_gibbs import LorentzianGibbs

__all__ = ["CollapsedNUTS", "CollapsedSupportGibbs", "FFTSupportGibbs", "LorentzianGibbs"]
