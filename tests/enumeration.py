"""The Bernoulli-Gaussian model on a tiny lattice, by brute force and without the package."""

import itertools

import numpy as np
import scipy.linalg
import scipy.special


def all_supports(shape, is_complex):
    index = np.arange(np.prod(shape)).reshape(shape)
    mirror = index if is_complex else index[np.ix_(*(-np.arange(size) for size in shape))]
    free, position = np.unique(np.minimum(index, mirror), return_inverse=True)
    bits = np.array(list(itertools.product([0, 1], repeat=len(free))))
    return bits[:, position.reshape(shape)]


def log_prior(supports, coupling, field, is_complex):
    agreeing = sum((supports == np.roll(supports, 1, axis)).sum((1, 2)) for axis in (1, 2))
    return (1 + is_complex) * (coupling * agreeing + field / 2 * supports.sum((1, 2)))


def posterior(data, mask, coupling, field, slab, noise):
    """Every support with its probability, and the image's mean and mean square."""
    is_complex, kept = np.iscomplexobj(data), mask.ravel()
    supports = all_supports(data.shape, is_complex)
    inverse = np.kron(*(scipy.linalg.dft(size, "sqrtn").conj() for size in data.shape))
    logs, means, squares = log_prior(supports, coupling, field, is_complex), [], []
    for number, support in enumerate(supports):
        prior = slab * (inverse * support.ravel()) @ inverse.conj().T
        covariance = prior[np.ix_(kept, kept)] + noise * np.eye(kept.sum())
        weights = np.linalg.solve(covariance, data[mask])
        energy = np.linalg.slogdet(covariance)[1] + np.vdot(data[mask], weights).real
        logs[number] -= energy * (1 + is_complex) / 2
        means.append(prior[:, kept] @ weights)
        spread = prior - prior[:, kept] @ np.linalg.solve(covariance, prior[kept])
        squares.append(np.abs(means[-1]) ** 2 + np.diag(spread).real)
    probabilities = scipy.special.softmax(logs)
    return supports, probabilities, probabilities @ means, probabilities @ squares
