"""MCMC kernels, one algorithm a file."""
