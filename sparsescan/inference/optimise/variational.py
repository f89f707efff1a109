"""A filter field's widths and noise variance without a chain, by variational Bayes.

The image's posterior is taken as a Gaussian with a circulant covariance. The potential is concave,
so putting each square's mean in its place gives a lower bound on the evidence. Rounds raise the
bound in the hyperparameters, which the covariance follows, and then in the Gaussian's mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from sparsescan._compiling import traced_alone
from sparsescan._pytree import Array
from sparsescan.inference.base import Values
from sparsescan.inference.kernels.conditional import Conditional
from sparsescan.inference.kernels.scales import ScaleMoves, Summary
from sparsescan.linalg.circulant import Circulant
from sparsescan.linalg.fields import total
from sparsescan.linalg.fourier import PLANE, mirrored

_MOST_ROUNDS = 100
# In nats for each value of the image. The widths then move by about 1% a round.
_LEAST_GAIN = 1e-4
# The image must keep up with a round's hyperparameters, so they may only halve or double.
_FURTHEST = np.log(2)
# Where the image and a scale hold each other back, steps keep their sign, and grow by this much.
_BOOST = 1.3


class _Moments(NamedTuple):
    """For each group: `spread` is what a square's mean adds to it, and `mixing` is λ's mean."""

    scales: Values
    spread: jax.Array
    mixing: jax.Array


class _Bound(ScaleMoves):
    def negative(self, step: jax.Array, mixing: Array) -> tuple[jax.Array, _Moments]:
        """For each value of the image, with the unconstrained scales moved by `step`."""
        terms, point = self._terms, self._start + step
        bank, image, shape = terms.field.bank, terms.image, terms.image.shape[-2:]
        responses, spectrum = terms.field.responses(image), terms.spectrum.astype(float)
        powers = bank.spectrum(np.eye(bank.shape[0]), shape) / np.prod(shape)
        prior = bank.spectrum(2 * mixing, shape)

        def summarise(there: Conditional) -> Summary:
            weights, noise = jnp.exp(there.logs[:-1]), there.logs[-1].mean()
            determinant = Circulant.penalised(spectrum, weights, prior).determinant
            shares = ((spectrum + mirrored(spectrum)) / 2 + weights[::-1] * prior) / determinant
            spread = jnp.exp(noise) * jnp.tensordot(powers, shares, (PLANE, PLANE))
            spread = spread[..., None, None].astype(image.dtype)
            misfit = self._misfit + jnp.exp(noise) * (image.size - total(weights * prior * shares))
            entropy = (image.size * noise - len(image) / 2 * total(jnp.log(determinant))) / 2
            found = spread, there.mean_mixing(responses + spread).mean(PLANE).astype(float)
            return Summary(found, responses + spread, misfit, entropy)

        energy, (found, _) = self._energy(summarise, point)
        return energy / image.size, _Moments(self._values(point), *found)


@jax.jit
@traced_alone
def _negative_bound(model: Callable, values: Values, mixing: Array, step: Array) -> tuple:
    bound = _Bound(model, values, "image", (), None)
    return jax.value_and_grad(bound.negative, has_aux=True)(step, mixing)


def fit_scales(
    model: Callable, values: Values, mixing: Array, descend: Callable[[Values, Array], Array]
) -> tuple[Values, bool]:
    """The latent sites where the bound stops rising, and whether it did.

    `values` and `mixing`, the mean λ of each group and frame, are the start. `descend` moves the
    site "image" towards the Gaussian's mean, given the sites and a spread.
    """
    count, last = sum(np.size(values[name]) for name in values.keys() - {"image"}), np.inf
    step, boosts = np.zeros(count), np.ones(count)

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        (energy, _), slope = _negative_bound(model, values, mixing, step)
        return float(energy), np.asarray(slope)

    for _ in range(_MOST_ROUNDS):
        found = scipy.optimize.minimize(
            objective,
            np.zeros(count),
            jac=True,
            bounds=[(-_FURTHEST, _FURTHEST)] * count,
            options={"maxfun": 3},
        )
        boosts = np.where(found.x * step > 0, _BOOST * boosts, 1)
        step = np.clip(boosts * found.x, -_FURTHEST, _FURTHEST)
        (_, moments), _ = jax.device_get(_negative_bound(model, values, mixing, step))
        values, mixing = values | moments.scales, moments.mixing
        values["image"] = descend(values, moments.spread)
        if not abs(last - found.fun) > _LEAST_GAIN:
            return values, bool(np.isfinite(found.fun))
        last = found.fun
    return values, False
