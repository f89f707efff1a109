"""The priors and likelihoods, each a numpyro model."""

from sparsescan.models.lorentzian import Lorentzian
from sparsescan.models.lorentzian_columns import LorentzianColumns
from sparsescan.models.roughness import Roughness

__all__ = [
    "Lorentzian",
    "LorentzianColumns",
    "Roughness",
]
