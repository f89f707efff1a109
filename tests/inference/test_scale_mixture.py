"""The kernel for filter fields, against dense Gaussians and by joint-distribution tests."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.linalg
from helpers import assert_mean_matches
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Gibbs
from problems import (
    KINDS,
    REFINED,
    SERIES,
    convolution_matrix,
    operator_matrix,
    problem_of,
    real_values,
)

import sparsescan as ss
from sparsescan.inference import ScaleMixtureGibbs
from sparsescan.linalg import leapfrog
from sparsescan.models import FilterField, Measurements, filters, potentials

WIDTHS = np.array([0.9, 0.4])
HAAR = {
    2: ([[1, 1], [1, -1]], [0, 1]),
    3: ([[1, 1, 1], [1, 1, -2], [1, -1, 0]], [0, 1, 2]),
    5: (
        [[1] * 5, [2, 2, 2, -3, -3], [1, 1, -2, 0, 0], [0, 0, 0, 1, -1], [1, -1, 0, 0, 0]],
        [0, 1, 2, 3, 3],
    ),
}


class GlidingGaussian(potentials.Gaussian):
    """The kernel solves for a plain `Gaussian`, and takes leapfrog steps for this one."""


def quick_only(cases, quick):
    return [pytest.param(*c, marks=() if c in quick else pytest.mark.proofs) for c in cases]


def random_bank(kind):
    rng = np.random.default_rng((KINDS + SERIES + REFINED).index(kind))
    return rng.normal(size=(*rng.integers(1, 4, 2), *rng.integers(2, 4, 2))) / 2


def widths_of(problem):
    """For a series of three frames or more, the last width serves several components."""
    if len(problem.shape) < 4:
        return WIDTHS[: len(problem.shape) - 1]
    return np.outer(WIDTHS[: problem.shape[0]], [1, 0.5, 0.3][: 2 + (problem.shape[1] > 3)])


def across_frames(widths, shape):
    """The prior precision between the planes of a site."""
    if len(shape) < 4:
        return np.diag(widths**-2.0)
    waves, levels = HAAR[shape[1]]
    waves = waves / np.linalg.norm(waves, axis=1, keepdims=True)
    levels = np.minimum(levels, widths.shape[1] - 1)
    return scipy.linalg.block_diag(*(waves.T / own[levels] ** 2 @ waves for own in widths))


@pytest.mark.parametrize(
    ("kind", "potential"),
    quick_only(
        [(kind, potentials.Gaussian) for kind in KINDS]
        + [(kind, GlidingGaussian) for kind in ("rows", "columns", "coils", "rf", "iq", "plain")]
        + [(kind, GlidingGaussian) for kind in SERIES[:4] + REFINED]
        + [(kind, potentials.Gaussian) for kind in SERIES[3:]],
        [
            ("series of rows", GlidingGaussian),
            ("spiral", potentials.Gaussian),
            ("plain", GlidingGaussian),
            ("refined coils", GlidingGaussian),
        ],
    ),
)
def test_a_gaussian_field_has_its_dense_posterior(kind, potential, double_precision):
    problem, taps = problem_of(kind), random_bank(kind)
    widths = widths_of(problem)

    def model():
        image = numpyro.sample("image", FilterField(problem.shape, taps, potential(), widths))
        numpyro.sample("samples", Measurements(problem.operator, image, 0.2), obs=problem.data)

    responses = np.vstack([convolution_matrix(f, problem.shape[-2:]) for g in taps for f in g])
    prior, matrix = responses.T @ responses / len(taps), operator_matrix(problem)
    precision = matrix.T @ matrix / 0.2 + np.kron(across_frames(widths, problem.shape), prior)
    source = matrix.T @ real_values(problem.data, problem.operator.measured) / 0.2
    run = MCMC(ScaleMixtureGibbs(model), num_warmup=50, num_samples=8000, progress_bar=False)
    run.run(jax.random.PRNGKey(0), extra_fields=["solve_failed"])
    draws = np.reshape(run.get_samples()["image"], (1, 8000, -1))
    white = (draws - np.linalg.solve(precision, source)) @ np.linalg.cholesky(precision)
    assert not run.get_extra_fields()["solve_failed"].any()
    assert_mean_matches(white, 0)
    assert_mean_matches(
        white[..., :3, None] * white[..., None, :], np.eye(len(source))[:3], sigmas=5
    )
    assert_mean_matches((white**2).mean(axis=-1), 1)


@pytest.mark.parametrize("margin", [leapfrog._EIGENVALUE_MARGIN, 0.5])
def test_a_path_is_reported_if_its_mass_was_too_small(margin, monkeypatch):
    monkeypatch.setattr(leapfrog, "_EIGENVALUE_MARGIN", margin)
    curvatures = jnp.linspace(0.1, 5, 64).reshape(1, 8, 8)
    is_stable = leapfrog.whitened_glide(
        jax.random.key(0), lambda place: curvatures * place, 0 * curvatures, 12
    )[2]
    assert is_stable == (margin > 1)


POTENTIALS = {
    "lorentzian": potentials.Lorentzian(2.0),
    "laplace": potentials.Laplace(),
    "gaussian": potentials.Gaussian(),
}


@pytest.mark.parametrize(
    ("kind", "name", "with_nuts"),
    quick_only(
        [(kind, name, False) for kind in KINDS if kind != "columns" for name in POTENTIALS]
        + [("coils", "laplace", True)]
        + [(kind, "lorentzian", False) for kind in ("refined rows", "refined coils")]
        + [("series of coils", "lorentzian", False), ("series of rf", "laplace", False)],
        [("rows", "lorentzian", False), ("projections", "laplace", False)],
    ),
)
def test_the_chain_keeps_the_joint_distribution(kind, name, with_nuts, double_precision):
    """Geweke (2004): alternating the chain with fresh data must leave the prior unchanged.

    The image's prior is known through the virial theorem: E[u · ∇ energy] is its size.
    """
    problem, potential = problem_of(kind), POTENTIALS[name]
    # The identity among the filters leaves nothing flat.
    taps = np.concatenate(
        [filters.dct(2), np.pad(np.ones((1, 1, 1, 1)), [(0, 0)] * 2 + [(0, 1)] * 2)]
    )
    medians = widths_of(problem) / 2
    centres = np.log(np.append(medians, 1.0))

    def model(data):
        widths = numpyro.sample("widths", dist.LogNormal(np.log(medians), 0.3))
        noise = numpyro.sample("noise", dist.LogNormal(centres[-1], 0.3))
        image = numpyro.sample("image", FilterField(problem.shape, taps, potential, widths))
        return numpyro.sample("samples", Measurements(problem.operator, image, noise), obs=data)

    chain = ScaleMixtureGibbs(model)
    if with_nuts:
        chain = Gibbs([(chain, ["image"]), (NUTS(model), None)])
    first = chain.init(jax.random.PRNGKey(0), 45, None, (problem.data,), {})

    def step(state, key):
        values = chain.get_constrain_fn((problem.data,), {})(state.z)
        simulation = handlers.trace(handlers.seed(handlers.substitute(model, values), key))
        sites = simulation.get_trace(None)
        image, data = values["image"], sites["samples"]["value"]
        virial = -(image * jax.grad(sites["image"]["fn"].log_prob)(image)).mean(axis=(-2, -1))
        scores = (jnp.log(jnp.append(values["widths"], values["noise"])) - centres) / 0.3
        if with_nuts:  # NUTS keeps the energy of the last data
            blocks = zip(chain.blocks, state.block_states, strict=True)
            given = {"_gibbs_sites": {"image": image}}
            fresh = tuple(kernel.refresh(own, (data,), given) for (kernel, _), own in blocks)
            state = state._replace(block_states=fresh)
        return chain.sample(state, (data,), {}), jnp.hstack(
            [scores, scores**2 - 1, virial.ravel() - 1]
        )

    statistics = jax.lax.scan(step, first, jax.random.split(jax.random.PRNGKey(1), 12_000))[1]
    assert_mean_matches(np.asarray(statistics)[None, 500:], 0)


def test_the_released_kernel_runs_on_a_bound_model_in_its_released_layout():
    scan = ss.KSpace(ss.scans.simulate_head(16).data[:, 2:14]).undersample(0.6)
    bound = ss.models.Lorentzian().bind(scan)
    start = {"image": np.zeros((2, 12, 16)), "width_real": 0.1, "width_imag": 0.1}
    kernel = ss.inference.LorentzianGibbs(bound.model)
    run = MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
    run.run(jax.random.PRNGKey(0), init_params=start, extra_fields=["diverging", "num_steps"])
    size = np.linalg.norm(run.get_samples()["image"].mean(axis=0), axis=0).T * bound.scale
    assert ss.metrics.nrmse(size, np.abs(scan.truth)) < ss.metrics.nrmse(
        np.abs(scan.direct_image()), np.abs(scan.truth)
    )


def field_model(problem, extra=lambda image: image, potential=lambda: POTENTIALS["laplace"]):
    image = numpyro.sample(
        "image", FilterField(problem.shape, filters.gradient(), potential(), 1.0)
    )
    numpyro.sample("samples", Measurements(problem.operator, extra(image), 0.1), obs=problem.data)


class Quartic(potentials.Gaussian):
    def energy(self, squares):
        return squares**2


class Scaled(potentials.Gaussian):
    def __init__(self):
        object.__setattr__(self, "size", numpyro.sample("size", dist.LogNormal()))

    def energy(self, squares):
        return self.size * squares


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            {"extra": lambda u: (numpyro.factor("dark", -u.sum()), u)[1]},
            "'dark' depends on the image",
        ),
        ({"extra": lambda u: (numpyro.sample("t", dist.Normal(u.sum())), u)[1]}, "'t' depends"),
        ({"extra": jnp.tanh}, "a function of the field"),
        ({"extra": lambda u: (numpyro.sample("t", dist.Normal()), u)[1]}, "does not move t"),
        ({"potential": Quartic}, "another potential's mixing"),
        ({"potential": Scaled}, "parameters must be fixed"),
        (
            {"potential": lambda: potentials.Lorentzian(numpyro.sample("p", dist.Uniform(1, 2)))},
            "exponent must be a fixed number",
        ),
    ],
)
def test_a_model_that_it_would_get_wrong_is_refused(options, cause):
    with pytest.raises(ss.InputError, match=cause):
        ScaleMixtureGibbs(field_model).init(
            jax.random.PRNGKey(0), 0, None, (problem_of("rf"),), options
        )


def test_a_tempered_likelihood_and_a_curved_operator_are_refused():
    problem = problem_of("rf")
    curved = replace(problem, operator=problem.operator @ jnp.tanh)
    for model, given, cause in (
        (handlers.scale(field_model, 0.5), problem, "scaled by a handler"),
        (field_model, curved, "not linear"),
    ):
        with pytest.raises(ss.InputError, match=cause):
            ScaleMixtureGibbs(model).init(jax.random.PRNGKey(0), 0, None, (given,), {})
