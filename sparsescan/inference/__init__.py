"""Samplers and optimisers. The kernels here are numpyro `MCMCKernel`s."""

from sparsescan.inference.lorentzian_gibbs import LorentzianGibbs

__all__ = ["LorentzianGibbs"]
