"""The distribution of a scan's data with the image integrated out."""

from collections.abc import Callable
from typing import Any

import jax
from numpyro.distributions import Distribution, constraints

from sparsescan._pytree import Array


class Marginal(Distribution):
    """Has the log density `function(data, *terms)`. An engine reads the terms to draw the image."""

    support = constraints.independent(constraints.complex, 2)
    pytree_data_fields = ("terms",)
    pytree_aux_fields = ("function",)

    def __init__(self, function: Callable[..., jax.Array], *terms: Any) -> None:
        self.function, self.terms = function, terms
        super().__init__(validate_args=False)

    def log_prob(self, value: Array) -> jax.Array:
        return self.function(value, *self.terms)
