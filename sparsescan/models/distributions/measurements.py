"""The likelihood of a scan."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from sparsescan._pytree import Array
from sparsescan.errors import InputError
from sparsescan.linalg.fields import total, white_noise
from sparsescan.operators.site import SiteOperator


class Measurements(Distribution):
    """`operator.forward(image)` plus white Gaussian noise on the measured values.

    Args:
        operator: `problem.operator`, or any object with a linear `forward`. One that leaves values
            unmeasured needs a boolean array `measured` too.
        image: The model's site "image".
        noise_variance: Of each real component of a measurement.
    """

    pytree_data_fields = ("operator", "image", "noise_variance")
    pytree_aux_fields = ("is_complex",)

    def __init__(self, operator: Any, image: Array, noise_variance: Array) -> None:
        if not hasattr(operator, "forward"):
            raise InputError(f"operator must be like problem.operator, not a {type(operator)}")
        if isinstance(noise_variance, Distribution) or np.ndim(noise_variance):
            raise InputError("noise_variance must be one number, which may be a site's value")
        if not isinstance(noise_variance, jax.core.Tracer) and not np.asarray(noise_variance) > 0:
            raise InputError(f"noise_variance must be positive, not {noise_variance}")
        self.operator = SiteOperator.on(operator, image)
        self.image, self.noise_variance = image, noise_variance
        try:
            predicted = jax.eval_shape(self.operator.forward, image)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the operator does not take an image of shape {np.shape(image)}; give the image "
                f"problem.shape ({error})"
            ) from error
        self.is_complex = predicted.dtype.kind == "c"
        super().__init__(event_shape=predicted.shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        values = constraints.complex if self.is_complex else constraints.real
        return constraints.independent(values, len(self.event_shape))

    def residual(self, value: Array) -> jax.Array:
        return jnp.where(self.operator.measured, value - self.operator.forward(self.image), 0)

    def log_prob(self, value: Array) -> jax.Array:
        if np.ndim(value) > self.event_dim:
            return jax.vmap(self.log_prob)(value)
        residual = self.residual(value)
        return self.log_prob_of(total(residual.real**2 + residual.imag**2))

    def log_prob_of(self, misfit: Array) -> jax.Array:
        """From the residual's sum of squares."""
        measured = jnp.asarray(self.operator.measured)
        count = (
            (1 + self.is_complex) * measured.sum() * (math.prod(self.event_shape) // measured.size)
        )
        return (
            -(misfit / self.noise_variance + count * jnp.log(2 * jnp.pi * self.noise_variance)) / 2
        )

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        noise = white_noise(key, sample_shape + self.event_shape, self.is_complex)
        noise *= jnp.sqrt((1 + self.is_complex) * self.noise_variance)
        return (self.operator.forward(self.image) + noise) * self.operator.measured

    def __str__(self) -> str:
        return "Measurements: A u + noise, Normal(0, σ²) in each real component"
