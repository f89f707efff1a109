"""The priors and likelihoods, each a numpyro model."""

from sparsescan.models.lorentzian import Lorentzian
from sparsescan.models.lorentzian_columns import LorentzianColumns

__all__ = [
    "Lorentzian",
    "LorentzianColumns",
]
