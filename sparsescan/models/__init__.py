"""The priors and likelihoods, each a numpyro model, and the distributions that they are made of."""

from sparsescan._numpyro import restore_submodules
from sparsescan.models import filters, potentials
from sparsescan.models.bernoulli_gaussian import BernoulliGaussian
from sparsescan.models.custom import Custom
from sparsescan.models.distributions.filter_field import FilterField
from sparsescan.models.distributions.ising import Ising
from sparsescan.models.distributions.measurements import Measurements
from sparsescan.models.distributions.sparse_spectrum import (
    MarginalSamples,
    NoisySamples,
    SparseSpectrum,
)
from sparsescan.models.lorentzian import Lorentzian, TotalVariation, Wavelet
from sparsescan.models.lorentzian_columns import LorentzianColumns
from sparsescan.models.roughness import Roughness
from sparsescan.models.sparse_bayes import SparseBayes
from sparsescan.models.speckle import Speckle

restore_submodules()

__all__ = [
    "BernoulliGaussian",
    "Custom",
    "FilterField",
    "Ising",
    "Lorentzian",
    "LorentzianColumns",
    "MarginalSamples",
    "Measurements",
    "NoisySamples",
    "Roughness",
    "SparseBayes",
    "SparseSpectrum",
    "Speckle",
    "TotalVariation",
    "Wavelet",
    "filters",
    "potentials",
]
