"""Whether a numpyro model is a `FilterField` under `Measurements`, with no more to its image."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.ops.provenance import eval_provenance

from sparsescan.errors import InputError
from sparsescan.inference.base import Values
from sparsescan.inference.kernels.block import latent_sites, sites_of, trace_sites
from sparsescan.models import FilterField, Measurements


class Structure(NamedTuple):
    """`obstacle` says why the image has no exact Gaussian move, and is None if it has one.

    `scales` are the latent sites that set the widths or the noise variance, but not the operator
    or the data.
    """

    obstacle: str | None
    scales: tuple[str, ...] = ()
    infers_noise: bool = False


def blank_trace(model: Callable, args: tuple = (), kwargs: dict | None = None) -> Any:
    """A trace in which a field is all zero, since a draw of it is dear."""

    def blank(site: dict) -> Any:
        return jnp.zeros(site["fn"].shape()) if isinstance(site.get("fn"), FilterField) else None

    return trace_sites(handlers.substitute(model, substitute_fn=blank), {}, args, kwargs)


def structure_of(model: Callable, args: tuple = (), kwargs: dict | None = None) -> Structure:
    """Follows what depends on what, without computing anything."""
    sites = blank_trace(model, args, kwargs)
    values = {name: site["value"] for name, site in latent_sites(sites).items()}
    values |= (kwargs or {}).get(GIBBS_SITES_KWARG, {})

    def parents(read: Callable[[Any], Any]) -> Any:
        return eval_provenance(lambda **at: read(trace_sites(model, at, args, kwargs)), **values)

    fields = [site["name"] for site in sites_of(sites, FilterField)]
    potentials, noise = parents(
        lambda at: (
            [at[name]["fn"].potential.energy(jnp.ones(1)) for name in fields],
            [site["fn"].noise_variance for site in sites_of(at, Measurements)],
        )
    )
    if any(potentials):
        raise InputError(
            "a potential's parameters must be fixed numbers: the field's normaliser is known only "
            "as a function of the widths"
        )
    if obstacle := _misshapen(sites):
        return Structure(obstacle, (), any(noise))
    (image,), seen = fields, sites_of(sites, Measurements)[0]["name"]

    def dependants(at: Any) -> tuple[Values, Any]:
        samples, others = at[seen]["fn"], [n for n in at if n not in (image, seen)]
        found = {
            f"the site '{name}'": at[name]["fn"].log_prob(at[name]["value"])
            for name in others
            if at[name]["type"] == "sample"
        }
        found["the noise variance"], found["the data"] = samples.noise_variance, at[seen]["value"]
        found["the operator"] = samples.operator.forward(jnp.zeros(samples.image.shape))
        return found, (at[image]["fn"].widths, samples.noise_variance)

    found, scales = parents(dependants)
    if culprits := [name for name, causes in found.items() if image in causes]:
        obstacle = f"{' and '.join(culprits)} depend{'s' * (len(culprits) == 1)} on the image"
    own = (scales[0] | scales[1]) & latent_sites(sites).keys() - found["the operator"] - found[
        "the data"
    ]
    return Structure(obstacle, tuple(sorted(own)), any(noise))


def _misshapen(sites: Any) -> str | None:
    fields, seen = sites_of(sites, FilterField), sites_of(sites, Measurements)
    if len(fields) != 1 or type(fields[0]["fn"]) is not FilterField or fields[0]["is_observed"]:
        return "the image's prior is not one plain FilterField"
    if len(seen) != 1 or type(seen[0]["fn"]) is not Measurements or not seen[0]["is_observed"]:
        return "the likelihood is not one plain, observed Measurements"
    owners = [vars(kind) for kind in type(fields[0]["fn"].potential).__mro__]
    if "mixing" not in next(one for one in owners if "energy" in one):
        return "the potential has an energy of its own, and another potential's mixing variable"
    image, operator = fields[0]["value"], seen[0]["fn"].operator
    if seen[0]["fn"].image is not image:
        return "Measurements is given a function of the field, and not the field itself"
    if any(site["scale"] is not None for site in (*fields, *seen)):
        return "the field or the measurements are scaled by a handler"
    if np.shape(seen[0]["value"]) != seen[0]["fn"].event_shape:
        return "the data are not shaped like operator.forward(image)"
    if fields[0]["fn"].parts_shape[0] > 2:
        return "the field has more than two parts"
    try:
        jax.eval_shape(operator.normal, image)
    except (AssertionError, NotImplementedError, ValueError):  # how JAX refuses to transpose
        return "the operator is not linear"
    return None
