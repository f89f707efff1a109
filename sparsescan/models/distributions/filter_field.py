"""A prior on an image through the responses of small filters."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from sparsescan._pytree import Array
from sparsescan.errors import InputError
from sparsescan.linalg.fields import stored, total
from sparsescan.linalg.leapfrog import glide
from sparsescan.linalg.sample_points import filtered
from sparsescan.linalg.stencils import FilterBank, Stencil, bank_power
from sparsescan.models.potentials import Gaussian, Potential
from sparsescan.scans.base import finite

_PRIOR_SWEEPS = 100


def checked_filters(filters: ArrayLike) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(filters)):
        raise InputError(
            "the filters must be fixed numbers, made with NumPy: the field's normaliser is known "
            "only as a function of the widths"
        )
    taps = finite("the array of filters", filters)
    if (
        taps.ndim != 4
        or np.iscomplexobj(taps)
        or not taps.any(axis=(1, 2, 3)).all()
        or not taps.size
    ):
        raise InputError(
            "filters must be a real array shaped (group, filter, rows, columns), with no group all "
            f"zero; this one has shape {taps.shape}"
        )
    return taps


class FilterField(Distribution):
    """−log p(u) = (1/G) Σ_groups Σ_pixels φ(s) + N′ Σ_parts log a, up to a constant.

    s = Σ_parts Σ_{f in group} (f ∗ u)² / a², with periodic edges. N′ counts the pixels, less the
    frequencies to which no filter responds. The prior is flat in those, as a rule the image's mean.

    `sample` pins them at zero. It is exact for a `Gaussian` potential, and otherwise is the end of
    a Gibbs chain of 100 sweeps.

    Args:
        shape: (rows, columns), or (parts, rows, columns); as a rule `problem.shape`.
        filters: An array (group, filter, rows, columns), such as `filters.gradient()`.
        potential: φ, such as `potentials.Laplace()`.
        width: a: one number, or one for each part.
    """

    pytree_data_fields = ("width",)
    pytree_aux_fields = ("bank", "potential")

    def __init__(
        self, shape: tuple[int, ...], filters: ArrayLike, potential: Potential, width: Array
    ) -> None:
        if len(shape) not in (2, 3):
            raise InputError(f"shape must be (rows, columns) or (parts, rows, columns): {shape}")
        if not isinstance(potential, Potential):
            raise InputError(
                f"potential must be an object such as potentials.Laplace(), not {potential!r}"
            )
        if isinstance(width, Distribution):
            raise InputError("width must be a value: pass numpyro.sample('width', prior)")
        self.bank, self.potential = FilterBank.of(checked_filters(filters)), potential
        self.width = jnp.asarray(width) if isinstance(width, list | tuple) else width
        if np.shape(self.width) not in ((), (1,), tuple(shape[:-2])):
            raise InputError(
                f"width must be one number, or one for each part of an image of shape {shape}, "
                f"not an array of shape {np.shape(self.width)}"
            )
        if not isinstance(self.width, jax.core.Tracer) and not np.all(np.asarray(self.width) > 0):
            raise InputError(f"width must be positive, not {self.width}")
        super().__init__(event_shape=tuple(shape), validate_args=False)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def parts_shape(self) -> tuple[int, ...]:
        return (1, *self.event_shape)[-3:]

    @property
    def widths(self) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(self.width, float), self.parts_shape[:1])

    @property
    def power(self) -> np.ndarray:
        """The filters' summed power spectrum, in FFT order."""
        return bank_power(self.bank, self.event_shape[-2:])

    def responses(self, value: Array) -> jax.Array:
        """All that the density reads of an image: squares shaped (group, part, row, column)."""
        return self.bank.squares(jnp.asarray(value).reshape(self.parts_shape))

    def squares(self, responses: jax.Array) -> Array:
        """s, shaped (group, row, column)."""
        precisions = (self.widths**-2).astype(responses.dtype)
        return sum(responses[:, part] * precision for part, precision in enumerate(precisions))

    def log_prob(self, value: Array) -> jax.Array:
        value = jnp.asarray(value, jnp.result_type(value, 0.0))
        if value.ndim > self.event_dim:
            return jax.vmap(self.log_prob)(value)
        return self.log_prob_of(self.responses(value))

    def log_prob_of(self, responses: jax.Array) -> jax.Array:
        energy = total(self.potential.energy(self.squares(responses))) / self.bank.shape[0]
        return -energy - np.count_nonzero(self.power) * jnp.log(self.widths).sum()

    def draw_mixing(self, rng_key: jax.Array, value: jax.Array) -> jax.Array:
        """λ given an image, shaped like `squares`."""
        draw = partial(self.potential.mixing, rng_key, weight=1 / self.bank.shape[0])
        return stored(draw, self.squares(self.responses(value))).astype(value.dtype)

    def stencil(self, mixing: jax.Array) -> Stencil:
        """Given λ, each part is Gaussian, and this over its width squared is its precision."""
        return self.bank.precision(2 * mixing)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return _draws(self, keys).reshape(sample_shape + self.event_shape)

    def __str__(self) -> str:
        groups, filters, *size = self.bank.shape
        return (
            f"FilterField: −log p = Σ φ(s) / {groups} + N′ Σ log a, with φ = {self.potential} and "
            f"s = Σ (f ∗ u)² / a² over a group; {groups} × {filters} filters of {size[0]}×{size[1]}"
        )


@jax.jit
def _draws(field: FilterField, keys: jax.Array) -> jax.Array:
    widths, seen = field.widths, field.power > 0
    longest = max(4, min(field.event_shape[-2:]) // 2)

    def sweep(parts: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        mixing_key, length_key, move_key = jax.random.split(key, 3)
        stencil = field.stencil(field.draw_mixing(mixing_key, parts))
        steps = jax.random.randint(length_key, (), 1, longest + 1)
        return filtered(glide(move_key, parts, stencil, widths**-2, steps)[0], seen), None

    def draw(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, 1 + _PRIOR_SWEEPS)
        white = widths[:, None, None] * jax.random.normal(keys[0], field.parts_shape)
        parts = filtered(white, np.sqrt(field.bank.shape[0] * seen / (field.power + ~seen)))
        if type(field.potential) is Gaussian:
            return parts
        return jax.lax.scan(sweep, parts, keys[1:])[0]

    return jax.lax.map(draw, keys)
