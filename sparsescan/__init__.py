"""Bayesian reconstruction of undersampled MRI and ultrasound."""

import lazy_loader

# Names load on first use, so that the command line starts without JAX. They are listed in
# __init__.pyi, which type checkers read too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
