"""A prior carried over to other units."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints


class Rescaled(Distribution):
    """`base_dist` times a positive `factor`, for a continuous scalar.

    The bounds are kept as Python floats. Under `jit` a transformed distribution's would be traced,
    and numpyro's `Gibbs` refuses those.
    """

    pytree_data_fields = ("base_dist", "factor")
    pytree_aux_fields = ("bounds",)

    def __init__(self, base_dist: Distribution, factor: float = 1.0) -> None:
        self.base_dist, self.factor = base_dist, np.float64(factor)
        support = base_dist.support
        limits = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
        self.bounds = tuple(float(limit) * float(factor) for limit in limits)
        super().__init__(validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        low, high = self.bounds
        if low == -np.inf:
            return constraints.real if high == np.inf else constraints.less_than(high)
        return constraints.greater_than(low) if high == np.inf else constraints.interval(low, high)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.factor * self.base_dist.sample(key, sample_shape)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return self.base_dist.log_prob(value / self.factor) - jnp.log(self.factor)
