"""Exact Gibbs sampling of a `FilterField` image under `Measurements`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer import init_to_median

from sparsescan._pytree import Array
from sparsescan.errors import InputError, fraction, whole_number
from sparsescan.inference.base import Values
from sparsescan.inference.kernels.block import Block, latent_sites, only_site, trace_sites
from sparsescan.inference.kernels.conditional import Conditional
from sparsescan.inference.kernels.newton import Tuning
from sparsescan.inference.kernels.scales import ScaleMoves
from sparsescan.inference.kernels.structure import blank_trace, structure_of
from sparsescan.inference.kernels.whitening import Anchor
from sparsescan.linalg.fields import fast_keys
from sparsescan.models import FilterField

# Warm-up takes a new anchor from the steps since the last, at this step and at each double of it.
_FIRST_WINDOW = 5
# Paths are as long as makes the squared distance covered grow as this power of their length.
_PATH_RETURN, _LONGEST_PATH = 0.2, 128


class Adaptation(NamedTuple):
    """What warm-up learns. `sums` are over the `count` steps that will give the next anchor."""

    anchor: Anchor
    sums: Anchor
    count: Array
    spectrum: Array
    tunings: tuple[Tuning, ...]
    path: Array


class ScaleMixtureState(NamedTuple):
    """`num_steps` counts the leapfrog steps or the solve's iterations of the image's last move."""

    z: Values
    adaptation: Adaptation
    iteration: jax.Array
    acceptance_rate: jax.Array
    num_steps: jax.Array
    diverging: jax.Array
    solve_failed: jax.Array
    rng_key: jax.Array


class ScaleMixtureGibbs(Block):
    """Moves the `FilterField` site of a model that observes `Measurements` of it.

    The field is a mixture of Gaussians. A step draws the mixing variables and then moves the image
    given them, with nothing to reject. A model in which anything else depends on the image is
    refused. The kernel also moves any sites left to it that set the widths or the noise variance,
    far faster than another block could. Others need a block of their own, such as NUTS.

    Args:
        model: The numpyro model.
        tolerance: The relative residual of a solve. Most scans and priors need none.
        max_iterations: Its limit. The state's `solve_failed` shows a solve that reached it.
    """

    def __init__(
        self, model: Callable, *, tolerance: float = 1e-3, max_iterations: int = 2000
    ) -> None:
        super().__init__(model)
        self._limits = (
            fraction("tolerance", tolerance),
            whole_number("max_iterations", max_iterations, 1),
        )

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: Values | None = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> ScaleMixtureState:
        """`init_params` are constrained. Left out: the priors' medians, and a rough image."""
        obstacle, scales, _ = structure_of(self._model, model_args, model_kwargs)
        if obstacle:
            raise InputError(f"{type(self).__name__} cannot sample this model: {obstacle}")
        self._num_warmup, given = num_warmup, init_params or {}

        def first(site: dict) -> Any:
            if site["type"] != "sample" or isinstance(site["fn"], FilterField):
                return None
            return given[site["name"]] if site["name"] in given else init_to_median(site)

        model = handlers.substitute(handlers.seed(self._model, rng_key), substitute_fn=first)
        sites = blank_trace(model, model_args, model_kwargs)
        name, terms = only_site(sites, FilterField, observed=False)["name"], Conditional(sites)
        movable = [n for n in scales if not sites[n]["fn"].support.is_discrete]
        if others := latent_sites(sites).keys() - {name, *movable}:
            raise InputError(
                f"{type(self).__name__} does not move {', '.join(sorted(others))}; make it a block "
                "of numpyro.infer.Gibbs, with NUTS for the rest"
            )
        z = {n: jnp.asarray(sites[n]["value"], float) for n in movable}
        size = sum(value.size for value in z.values())
        image = given[name] if name in given else terms.rough_image(rng_key)
        z[name] = jnp.asarray(image, terms.dtype)
        if z[name].shape != terms.field.event_shape:
            raise InputError(f"'{name}' must start with shape {terms.field.event_shape}")
        parts = terms.field.parts(z[name])
        anchor = Anchor(parts, 0 * parts, terms.logs, jnp.ones_like(parts[0]))
        tuning = Tuning(parts.size * jnp.eye(size), jnp.array(np.pi / 2, float))
        adaptation = Adaptation(
            anchor,
            jax.tree.map(jnp.zeros_like, anchor),
            jnp.array(0),
            terms.spectrum,
            (tuning,) * 3,
            jnp.array(10.0, float),
        )
        zero, no = jnp.array(0), jnp.array(False)
        return ScaleMixtureState(z, adaptation, zero, jnp.ones(()), zero, no, no, rng_key)

    def sample(
        self, state: ScaleMixtureState, model_args: tuple, model_kwargs: dict | None
    ) -> ScaleMixtureState:
        rng_key, (scale_key, mixing_key, length_key, image_key) = fast_keys(state.rng_key, 4)
        is_tuning = state.iteration < self._num_warmup
        gain = is_tuning * jnp.minimum(1, 10 / (state.iteration + 1.0))
        z, adaptation, chance = state.z, state.adaptation, state.acceptance_rate
        sites = trace_sites(self._model, z, model_args, model_kwargs)
        name = only_site(sites, FilterField, observed=False)["name"]
        terms = Conditional(sites)
        if len(z) > 1:
            moves = ScaleMoves(self._model, z, name, model_args, model_kwargs)
            learned = adaptation.anchor, adaptation.spectrum, adaptation.tunings
            scales, image, chance, tunings = moves.run(scale_key, *learned, gain)
            z = scales | {name: image}
            adaptation = adaptation._replace(tunings=tunings)
            terms = Conditional(trace_sites(self._model, z, model_args, model_kwargs))
            terms.pull = moves.pull_at(terms.image)
        mixing = terms.field.draw_mixing(mixing_key, terms.image)
        if terms.can_glide:
            # A random length avoids resonance.
            length = jnp.ceil(
                adaptation.path * jax.random.uniform(length_key, minval=0.5, maxval=1.5)
            )
            solution, growth = terms.glide(image_key, mixing, length.astype(int))
            path = adaptation.path * jnp.exp(
                gain / 2 * jnp.nan_to_num(growth - _PATH_RETURN).clip(-1, 1)
            )
            adaptation = adaptation._replace(path=jnp.clip(path, 2, _LONGEST_PATH))
        else:
            solution = terms.solve(image_key, mixing, *self._limits)
        image = solution.value
        if len(z) > 1:
            adaptation = jax.lax.cond(
                is_tuning,
                lambda: _observed(adaptation, state.iteration, terms.anchor(image, mixing)),
                lambda: adaptation,
            )
        return ScaleMixtureState(
            z | {name: terms.field.site(image)},
            adaptation,
            state.iteration + 1,
            chance,
            jnp.asarray(solution.iterations, int),
            ~jnp.isfinite(image).all(),
            ~jnp.asarray(solution.converged),
            rng_key,
        )


def _observed(adaptation: Adaptation, iteration: jax.Array, draw: Anchor) -> Adaptation:
    """An anchor never holds the present draw, which would bias the widths during warm-up."""
    sums, count = jax.tree.map(jnp.add, adaptation.sums, draw), adaptation.count + 1
    is_due = count >= jnp.maximum(_FIRST_WINDOW, (iteration + 1) / 2)
    anchor = jax.tree.map(
        lambda old, new: jnp.where(is_due, new / count.astype(new.dtype), old),
        adaptation.anchor,
        sums,
    )
    sums = jax.tree.map(lambda one: one * ~is_due, sums)
    return adaptation._replace(anchor=anchor, sums=sums, count=count * ~is_due)


class LorentzianGibbs(ScaleMixtureGibbs):
    """`ScaleMixtureGibbs`, under the name that it had when it fitted only `Lorentzian`.

    The arguments are `ScaleMixtureGibbs`'s.
    """
