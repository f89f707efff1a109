"""Inference for a function of a scan's problem: exact Gibbs where its sites allow, or else NUTS."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import NUTS, Gibbs, init_to_median
from numpyro.infer.util import constrain_fn, log_density, unconstrain_fn

from sparsescan._compiling import OWN_SUMS, QUICK_EMITTER, traced_alone
from sparsescan._pytree import Array
from sparsescan.errors import InputError
from sparsescan.inference.base import ImageDraw, Plan, Record, Sampler, Values
from sparsescan.inference.chain import Chain, parameter_means
from sparsescan.inference.engines.base import Estimate
from sparsescan.inference.engines.custom import STOCK_WARMUP, Conditioned, CustomEngine, block_stats
from sparsescan.inference.kernels.block import latent_sites, sites_of, trace_sites
from sparsescan.inference.kernels.conditional import Conditional
from sparsescan.inference.kernels.nuts import Whitened, WhitenedNUTS
from sparsescan.inference.kernels.scale_mixture import ScaleMixtureGibbs
from sparsescan.inference.kernels.structure import Structure, structure_of
from sparsescan.inference.optimise.curvature import measured_whitening, unconstrained_sites
from sparsescan.inference.optimise.laplace import find_mode
from sparsescan.inference.optimise.variational import fit_scales
from sparsescan.inference.runner import pilot_chains
from sparsescan.models import FilterField
from sparsescan.models.functions import ProblemDensity
from sparsescan.models.hyperparameters import describe_distribution

_PILOT_STEPS = 24
# The tolerance of a descent whose hyperparameters are still moving.
_ROUGH = 5e-4
# A field's kernel needs this long to learn where the image lies.
_LEAST_WARMUP = 48
# A prior that is all but flat can have its median anywhere.
_FURTHEST_START = 20.0


def _first_values(rng_key: jax.Array, start: Values, density: ProblemDensity) -> Values:
    """The latent sites: those that `start` has, and the others' medians moved by its "spread"."""

    def choose(site: dict) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        transform, given = biject_to(site["fn"].support), start.get(site["name"])
        if given is not None and np.shape(given) == site["fn"].shape():
            inside = jnp.isfinite(transform.inv(given))
            return jnp.where(inside, given, transform(jnp.zeros_like(given))).astype(given.dtype)
        if isinstance(site["fn"], FilterField):  # a draw is dear
            return 0.1 * jax.random.normal(rng_key, site["fn"].shape())
        middle = transform.inv(init_to_median(site)).clip(-_FURTHEST_START, _FURTHEST_START)
        return transform(middle + start["_spread"])

    model = handlers.substitute(handlers.seed(density, rng_key), substitute_fn=choose)
    return {n: s["value"] for n, s in latent_sites(handlers.trace(model).get_trace()).items()}


first_values = jax.jit(traced_alone(_first_values))


@jax.jit
@traced_alone
def _noise_variance(density: ProblemDensity, values: Values) -> jax.Array:
    return density.noise_variance(trace_sites(density, values))


def _recorded(values: Values, density: ProblemDensity, names: tuple[str, ...]) -> Values:
    sites = trace_sites(density, values)
    return {n: sites[n]["value"] if n in sites else density.noise_variance(sites) for n in names}


_recorded_at = jax.jit(traced_alone(_recorded), static_argnums=2)


def _image(values: Values, density: ProblemDensity) -> ImageDraw:
    return ImageDraw(density.problem._unscaled(trace_sites(density, values)["image"]["value"]))


@dataclass(frozen=True)
class _GibbsSampler(Sampler):
    """`own` are the sites of the exact kernel, and `others` those of NUTS."""

    recorded: tuple[str, ...]
    own: tuple[str, ...]
    others: tuple[str, ...]
    limits: tuple[tuple[str, Any], ...]
    has_narrow_filters: bool

    @property
    def compiler_options(self) -> tuple[tuple[str, Any], ...]:
        return OWN_SUMS + QUICK_EMITTER * self.has_narrow_filters

    def kernel(self, data: ProblemDensity) -> Any:
        kernel = ScaleMixtureGibbs(data, **dict(self.limits))
        if not self.others:
            return kernel
        return Gibbs([(kernel, self.own), (NUTS(data), self.others)])

    def first(self, rng_key: jax.Array, start: Values, data: ProblemDensity) -> Values:
        values = _first_values(rng_key, start, data)
        free = unconstrain_fn(data, (), {}, values) if self.others else {}
        return values | {name: free[name] for name in self.others}

    def _values(self, state: Any, data: ProblemDensity) -> Values:
        if not self.others:
            return state.z
        own = {name: state.z[name] for name in self.own}
        free = {name: state.z[name] for name in self.others}
        return own | constrain_fn(Conditioned(data, own), (), {}, free)

    def record(self, state: Any, data: ProblemDensity) -> Record:
        values = self._values(state, data)
        stats = block_stats(state) | {"lp": log_density(data, (), {}, values)[0]}
        return Record(_recorded(values, data, self.recorded), stats)

    def image(self, rng_key: jax.Array, state: Any, data: ProblemDensity) -> ImageDraw:
        return _image(self._values(state, data), data)


@dataclass(frozen=True)
class _NUTSSampler(WhitenedNUTS):
    recorded: tuple[str, ...] = ()

    def parameters(self, state: Any, data: Whitened) -> Values:
        return _recorded(self._values(state, data), data.density, self.recorded)

    def _values(self, state: Any, data: Whitened) -> Values:
        return constrain_fn(data.density, (), {}, data.unwhiten(state.z))

    def image(self, rng_key: jax.Array, state: Any, data: Whitened) -> ImageDraw:
        return _image(self._values(state, data), data.density)


@partial(jax.jit, static_argnames="max_iterations")
@traced_alone
def _descend(
    density: ProblemDensity, values: Values, spread: Array, tolerance: float, max_iterations: int
) -> tuple:
    """The descent, with the field's site as its value, and the image."""
    sites = trace_sites(density, values)
    descent = Conditional(sites).descend(spread, tolerance, max_iterations)
    (field,) = sites_of(sites, FilterField)
    site = field["fn"].site(descent.value)
    return descent._replace(value=site), _image(values | {field["name"]: site}, density).image


@jax.jit
@traced_alone
def _image_at(given: Conditioned, free: Values) -> jax.Array:
    return _image(given.values | constrain_fn(given, (), {}, free), given.density).image


class FunctionEngine(CustomEngine):
    kernels = ("gibbs", "nuts")
    density: ProblemDensity

    @property
    def _image_shape(self) -> tuple[int, ...]:
        return self.density.problem.shape

    @cached_property
    def _data(self) -> ProblemDensity:
        """Images in single precision, where FFTs are quicker; scalars and sums stay in double."""

        def single(leaf: Any) -> Any:
            kind = {"f": np.float32, "c": np.complex64}.get(np.asarray(leaf).dtype.kind)
            return np.asarray(leaf, kind) if np.ndim(leaf) else leaf

        def rounded(leaf: Any) -> Any:
            """Chains are chaotic, and the data's units must not reach them through a last bit."""
            if np.ndim(leaf) or np.asarray(leaf).dtype.kind != "f":
                return leaf
            mantissa, exponent = np.frexp(leaf)
            return np.ldexp(np.float64(np.float32(mantissa)), exponent)

        problem = jax.tree.map(single, self.density.problem)
        return jax.device_put(jax.tree.map(rounded, replace(self.density, problem=problem)))

    @cached_property
    @traced_alone
    def _structure(self) -> Structure:
        if self._is_discrete:
            raise InputError(
                "the model has discrete sites, which need a kernel of their own: use "
                "ss.models.Custom(function, kernel=...)"
            )
        found: list[Structure] = []
        jax.eval_shape(lambda: found.append(structure_of(self.density)))
        (obstacle, scales, infers_noise), latent = found[0], latent_sites(self._sites)
        # More of them than there are widths and a variance lie on a ridge, which suits NUTS.
        room = 1 + sum(site["fn"].owners.max() + 1 for site in sites_of(self._sites, FilterField))
        if sum(np.prod(np.shape(latent[n]["value"])) for n in scales) > room:
            scales = ()
        for name in sorted(latent.keys() - set(scales)):
            bounds = jax.tree.leaves(latent[name]["fn"].support)
            if any(type(bound) not in (int, float) for bound in bounds):
                obstacle = (
                    obstacle or f"numpyro's Gibbs needs plain numbers for the bounds of '{name}'"
                )
        if obstacle and self.settings.kernel == "gibbs":
            raise InputError(f"kernel='gibbs' cannot sample this model: {obstacle}")
        for site in sites_of(self._sites, FilterField):
            self._check_mean(site["fn"].power)
        return Structure(obstacle, scales, infers_noise)

    def _check_mean(self, prior_power: np.ndarray) -> None:
        operator = self.density.problem.operator
        if prior_power[0, 0] > 0 or operator.spectrum[0, 0] > 1e-9 * operator.spectrum.mean():
            return
        raise InputError(
            "the centre of k-space was not measured, and the prior says nothing about the image's "
            "mean; check that k-space is centred"
        )

    @property
    def _recorded(self) -> tuple[str, ...]:
        """With the noise variance, under that name, wherever the model infers it."""
        return self._small + ("noise_variance",) * (
            "noise_variance" not in self._small and self._structure.infers_noise
        )

    def fixed(self) -> Values:
        if "noise_variance" in self.density.settings or "noise_variance" in self._recorded:
            return super().fixed()
        return super().fixed() | {"noise_variance": self._noise_at(self._middle)}

    def _noise_at(self, values: Values) -> np.ndarray:
        return np.asarray(_noise_variance(self._data, values), float)

    def describe(self) -> list[str]:
        lines = [
            f"{name} ~ {describe_distribution(site['fn'])}"
            for name, site in self._sites.items()
            if site["type"] == "sample" and name not in self.density.settings
        ]
        return lines + super().describe()

    @cached_property
    def _guess(self) -> np.ndarray:
        """The site that the scan's direct image gives, at its best scale."""
        problem, image = self.density.problem, self.scan.direct_image()
        if problem._phase is not None and not np.iscomplexobj(image):  # many coils' magnitude
            image = image * problem._phase
        seen = self.scan.measure(image)
        return problem._to_site(image * np.vdot(seen, self.scan.data) / np.vdot(seen, seen))

    def _start(self, index: int, rng: np.random.Generator) -> Values:
        """The direct image plus noise, with hyperparameters from half to twice their medians."""
        spread = np.log(2) * (np.linspace(-1, 1, 4)[index % 4] + rng.uniform(-0.1, 0.1))
        size = 0.4 * np.exp(spread) * max(np.median(np.abs(np.diff(self._guess))), 0.01)
        image = self._guess + size * rng.standard_normal(self._guess.shape)
        return {"image": image.astype(self._data.problem.data.real.dtype), "_spread": spread}

    @cached_property
    def _middle(self) -> Values:
        start = self._start(0, np.random.default_rng(self.settings.seed)) | {"_spread": 0.0}
        return first_values(self.draw_key(0), start, self._data)

    def plan(self) -> Plan:
        if self._structure.obstacle or self.settings.kernel == "nuts":
            return self._nuts_plan()
        return self._gibbs_plan()

    @property
    def _limits(self) -> Values:
        limits = {name: getattr(self.settings, name) for name in ("tolerance", "max_iterations")}
        return {name: limit for name, limit in limits.items() if limit}

    def _gibbs_plan(self) -> Plan:
        latent, (field,) = latent_sites(self._sites), sites_of(self._sites, FilterField)
        own = (field["name"], *self._structure.scales)
        others = tuple(name for name in latent if name not in own)
        is_narrow = max(field["fn"].bank.shape[2:]) <= 2
        sampler = _GibbsSampler(self._recorded, own, others, tuple(self._limits.items()), is_narrow)
        warmup = STOCK_WARMUP if others else None
        plan = Plan(sampler, self._data, self._start, "gibbs", 1, _LEAST_WARMUP, warmup)
        return replace(plan, prepare=self._prepare_mode)

    def _prepare_mode(self) -> None:
        if latent_sites(self._sites).keys() - set(self._small) == {"image"}:
            self._descend(self._stand_ins, 1.0)

    def _descend(self, values: Values, tolerance: float, spread: Array = None) -> tuple:
        spread = np.zeros((*self._groups, 1, 1), np.float32) if spread is None else spread
        most = self.settings.max_iterations or 2000
        return _descend(self._data, values, spread, tolerance, most)

    @property
    def _groups(self) -> tuple[int, ...]:
        """The axes of the field's squared responses, before the image's two."""
        (field,) = sites_of(self._sites, FilterField)
        return field["fn"].bank.shape[0], *field["fn"].parts_shape[:-2]

    @property
    def _stand_ins(self) -> Values:
        """For the latent sites. Unlike `_middle`, they need nothing compiled."""
        shapes = {name: site["fn"].shape() for name, site in latent_sites(self._sites).items()}
        return {n: np.ones(shape, "f" if n == "image" else "d") for n, shape in shapes.items()}

    def _nuts_plan(self) -> Plan:
        obstacle = self._structure.obstacle

        def start(index: int, rng: np.random.Generator) -> Values:
            if obstacle:
                return first_values(self.draw_key(index), self._start(index, rng), self._data)
            plan: Any = self._gibbs_plan()
            (pilot,) = pilot_chains(plan, self.settings, [index], _PILOT_STEPS)
            return plan.sampler._values(pilot.state, self._data)

        middle = start(1, np.random.default_rng(self.settings.seed))
        whitening = measured_whitening(self._data, middle, self._noise_at(middle))
        note = "Each chain starts where a short Gibbs chain of its own ended."
        if obstacle:
            note = f"The image is sampled by NUTS, which is far slower than Gibbs, as {obstacle}."
        return Plan(
            _NUTSSampler(7, 0.05, recorded=self._recorded),
            Whitened(self._data, whitening),
            lambda index, rng: whitening.position(
                unconstrained_sites(self._data, start(index, rng))
            ),
            "nuts",
            least_warmup=2 * _LEAST_WARMUP,
            notes=(note,),
        )

    def optimise(self) -> Estimate:
        latent = latent_sites(self._sites)
        if not latent.keys() & set(self._small):
            return self.mode(self.fixed(), [])
        # The joint mode of an image and its widths is degenerate: a flat image of no width.
        obstacle, scales, _ = self._structure
        needs_chain = obstacle or self.settings.kernel or self.model._map_takes_means()
        if not needs_chain and latent.keys() - {*scales} == {"image"}:
            return self._variational_mode()
        plan = self.plan()
        chains = pilot_chains(plan, self.settings, [1], plan.least_warmup // 2)
        means = parameter_means(chains)
        note = (
            f"The hyperparameters are means over {len(chains[0].records)} draws of a short chain, "
            "and the image is the mode at those values."
        )
        estimate = self.mode(means, chains)
        return replace(estimate, parameters=means, notes=(note, *plan.notes, *estimate.notes))

    def _variational_mode(self) -> Estimate:
        groups, _, *frames = self._groups
        values, converged = fit_scales(
            self._data,
            jax.device_get(self._middle),
            np.full((groups, *frames), 1 / groups),
            lambda values, spread: np.asarray(self._descend(values, _ROUGH, spread)[0].value),
        )
        estimate = self._nearest_mode(values)
        note = (
            "The image is the mode at variational estimates of the hyperparameters, which can be "
            "half or twice their posterior means. kernel='gibbs' takes those from a short chain."
        )
        found = jax.device_get(_recorded_at(values, self._data, self._recorded))
        converged &= estimate.converged
        return replace(estimate, converged=converged, parameters=found, notes=(note,))

    def _nearest_mode(self, values: Values) -> Estimate:
        descent, image = self._descend(values, self.settings.tolerance or 1e-5)
        return Estimate(np.asarray(image), bool(descent.converged), descent.trace())

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        latent = latent_sites(self._sites)
        known = {name: np.asarray(means[name]) for name in latent if name in means}
        is_covered = chains and latent.keys() - known.keys() == {"image"}
        values = (self._stand_ins if is_covered else jax.device_get(self._middle)) | known
        if chains and "image" in latent:
            mean = chains[0].moments["image"].mean
            site = self.density.problem._to_site((mean + self.bound.offset) * self.bound.scale)
            values["image"] = site.astype(values["image"].dtype)
        if len(known) == len(latent):  # the image is a function of the hyperparameters
            return Estimate(np.asarray(_image_at(Conditioned(self.density, known), {})))
        if self._structure.obstacle is None and len(latent) == len(known) + 1:
            return self._nearest_mode(values)
        values = jax.tree.map(lambda value: np.asarray(value, float), values)
        given = Conditioned(self.density, known)
        whitening = measured_whitening(self.density, values, self._noise_at(values), tuple(known))
        limits = self.settings.tolerance or 1e-2, self.settings.max_iterations or 5000
        mode = find_mode(given, whitening, *limits, stall=1e-7)
        image = _image_at(given, mode.coordinates.at_centre())
        return Estimate(np.asarray(image), mode.converged, {"log_density": mode.log_densities})
