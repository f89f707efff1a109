"""The three support kernels, against enumeration and the joint model."""

from dataclasses import replace

import enumeration
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
from helpers import assert_mean_matches, complex_normal
from numpyro import handlers
from numpyro.infer import NUTS, Gibbs
from numpyro.infer.util import log_density

from sparsescan._compiling import jit_for_few_calls
from sparsescan.inference import (
    CollapsedNUTS,
    CollapsedSupportGibbs,
    ColumnSupportGibbs,
    FFTSupportGibbs,
)
from sparsescan.inference.kernels import collapsed_gibbs
from sparsescan.inference.kernels.column_gibbs import draw_ring
from sparsescan.linalg.tridiagonal import Tridiagonal
from sparsescan.models import Ising, MarginalSamples, NoisySamples, SparseSpectrum
from sparsescan.models.bernoulli_gaussian import BernoulliGaussianDensity
from sparsescan.models.distributions.ising import Lattice

pytestmark = pytest.mark.usefixtures("double_precision")

LATTICES = [((4, 4), False), ((3, 5), False), ((2, 4), True), ((3, 3), True)]


def problem(shape, is_complex):
    rng = np.random.default_rng(0)
    data = complex_normal(rng, shape) if is_complex else 1.3 * rng.normal(size=shape)
    mask = rng.random(shape) < 0.65
    mask[:, 1] = False  # a skipped line
    length = int((1 + is_complex) * mask.sum()) + 2  # with padding
    settings = {"slab_variance": 2.5, "noise_variance": 0.4, "coupling": 0.25, "field": -0.4}
    return BernoulliGaussianDensity(data * mask, mask, length, False, settings=settings)


def states_of(kernel, shape, steps):
    def run(key):
        state = kernel.init(key, 0, {"support": np.zeros(shape, int)})
        return jax.lax.scan(lambda old, _: (kernel.sample(old, (), {}),) * 2, state, length=steps)[
            1
        ]

    return jax.device_get(jit_for_few_calls(run)(jax.random.PRNGKey(1)))


@pytest.mark.parametrize("kernel", ["collapsed", "fft", "columns"])
@pytest.mark.parametrize(("shape", "is_complex"), LATTICES)
def test_each_kernel_matches_enumeration(kernel, shape, is_complex, monkeypatch):
    monkeypatch.setattr(collapsed_gibbs, "_PATCH_SIZE", 4)  # several patches, the last one padded
    density, steps = problem(shape, is_complex), 8000
    # An exact redraw of the image would hide the errors of a sweep.
    options = {"sweeps": 5, "exact_every": 10**6}
    chosen = {
        "collapsed": CollapsedSupportGibbs(density.marginal),
        "fft": FFTSupportGibbs(density, **options),
        "columns": ColumnSupportGibbs(density, lines=shape[1] - 1, **options),
    }[kernel]
    states = states_of(chosen, shape, 100 + steps)
    draws = {name: values[None, 100:] for name, values in states.z.items()}
    supports, probabilities, mean, square = enumeration.posterior(
        density.data, density.mask, 0.25, -0.4, 2.5, 0.4
    )
    assert not states.solve_failed.any()
    included = np.tensordot(probabilities, supports, 1)
    # A bin that is nearly certain may never move, which would make its estimated error zero.
    assert_mean_matches(draws["support"], included, np.sqrt(included * (1 - included) / steps))
    for summary in (
        lambda q: q.sum((-2, -1)) ** 2,
        lambda q: (q == np.roll(q, 1, -2)).sum(-2),
        lambda q: (q == np.roll(q, 1, -1)).sum(-2),
    ):
        assert_mean_matches(summary(draws["support"]), probabilities @ summary(supports))
    if kernel != "collapsed":
        assert_mean_matches(draws["image"].real, mean.real.reshape(shape))
        assert_mean_matches(draws["image"].imag, mean.imag.reshape(shape) * is_complex)
        assert_mean_matches(np.abs(draws["image"]) ** 2, square.reshape(shape))


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_ring_is_drawn_exactly(size):
    rng = np.random.default_rng(size)
    odds, ties = rng.normal(size=size), rng.uniform(0.1, 0.6, size)
    states = enumeration.all_supports((1, size), True)[:, 0]
    logs = states @ odds + (states != np.roll(states, -1, 1)) @ np.log(ties)
    draws = jax.jit(jax.vmap(draw_ring, (None, None, 0)))(odds, ties, rng.random((40_000, size)))
    counts = np.bincount(np.asarray(draws) @ 2 ** np.arange(size)[::-1], minlength=len(states))
    assert scipy.stats.chisquare(counts, 40_000 * scipy.special.softmax(logs)).pvalue > 1e-4


@pytest.mark.parametrize(("shape", "is_complex"), LATTICES[1:3])
def test_the_marginal_form_is_the_integral_of_the_joint_form(shape, is_complex):
    density = problem(shape, is_complex)
    support = enumeration.all_supports(shape, is_complex)[-6]
    waves = np.fft.ifft2(np.eye(support.size).reshape(-1, *shape), norm="ortho")[
        support.ravel() > 0
    ]
    basis = np.concatenate([waves, 1j * waves]) if is_complex else waves.real + waves.imag

    def joint(weights):
        return log_density(
            density, (), {}, {"support": support, "image": jnp.tensordot(weights, basis, 1)}
        )[0]

    # The joint is Gaussian in the active coefficients, so Laplace's formula is exact.
    zeros = np.zeros(len(basis))
    value, slope, bend = jax.jit(lambda z: (joint(z), jax.grad(joint)(z), -jax.hessian(joint)(z)))(
        zeros
    )
    integral = (
        value
        + (slope @ np.linalg.solve(bend, slope) - np.linalg.slogdet(bend / (2 * np.pi))[1]) / 2
    )

    @jax.jit
    def marginal_forms():
        samples = MarginalSamples(
            support, 2.5, 0.4, density.mask, is_complex=is_complex, length=density.length
        )
        gap = samples.given(samples.reduce(density.data)).log_prob(density.data) - samples.log_prob(
            density.data
        )
        return log_density(density.marginal, (), {}, {"support": support})[0], gap

    np.testing.assert_allclose(marginal_forms(), (integral, 0), atol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 7, 8, 33])
def test_the_tridiagonal_form_gives_the_dense_misfit_and_determinant(size):
    rng = np.random.default_rng(size)
    factor, values = rng.normal(size=(size, size // 2)), rng.normal(size=size)
    covariance = 3 * factor @ factor.T + 1e-4 * np.eye(size)
    found = jax.jit(lambda *terms: Tridiagonal.of(*terms).misfit_and_log_determinant(3.0, 1e-4))(
        factor @ factor.T, values
    )
    expected = values @ np.linalg.solve(covariance, values), np.linalg.slogdet(covariance)[1]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("shape", "hermitian"), [((32, 32), True), ((9, 21), True), ((5, 70), False), ((3, 1), False)]
)
def test_the_patches_hold_every_indicator_once(shape, hermitian):
    grid = Lattice(shape, hermitian)
    shuffled = jax.jit(lambda key: collapsed_gibbs._Patches.shuffled(key, grid).owner)
    for seed in range(5):
        owners = np.sort(shuffled(jax.random.key(seed)), axis=None)
        np.testing.assert_array_equal(owners[owners < grid.owner.size], np.unique(grid.owner))


@pytest.mark.parametrize("kernel", ["collapsed", "fft"])
def test_gibbs_with_nuts_passes_the_joint_distribution_test(kernel):
    """Geweke (2004): alternating the chain with fresh data must leave the prior unchanged."""
    priors = {
        "slab_variance": dist.LogNormal(0.5, 0.4),
        "noise_variance": dist.LogNormal(-0.7, 0.4),
    }
    density = problem((3, 4), False)
    density = replace(density, settings=density.settings | priors)

    def model(data):
        return getattr(
            replace(density, data=data), "marginal" if kernel == "collapsed" else "joint"
        )()

    options = {"step_size": 0.15, "adapt_step_size": False, "adapt_mass_matrix": False}
    if kernel == "collapsed":
        chain = Gibbs(
            [(CollapsedSupportGibbs(model), ["support"]), (CollapsedNUTS(model, **options), None)]
        )
    else:
        chain = Gibbs(
            [(FFTSupportGibbs(model), ["support", "image"]), (NUTS(model, **options), None)]
        )

    def step(state, key):
        values = state.z | {name: jnp.exp(state.z[name]) for name in priors}
        simulation = handlers.seed(handlers.substitute(density.joint, values), key)
        data = handlers.trace(simulation).get_trace(observed=False)["samples"]["value"]
        # The data changed behind the NUTS block's back, so its cached energy is stale.
        given = {
            "_gibbs_sites": {name: value for name, value in values.items() if name not in priors}
        }
        blocks = (
            state.block_states[0],
            chain.blocks[1][0].refresh(state.block_states[1], (data,), given),
        )
        state = chain.sample(state._replace(block_states=blocks), (data,), {})
        logs = jnp.array([state.z[name] for name in priors])
        return state, jnp.hstack(
            [logs, logs**2, state.z["support"].ravel(), state.z["support"].sum() * logs[0]]
        )

    @jax.jit
    def run(key):
        state = chain.init(key, 0, None, (density.data,), {})
        return jax.lax.scan(step, state, jax.random.split(key, 20_000))[1]

    supports = enumeration.all_supports((3, 4), False)
    included = np.tensordot(
        scipy.special.softmax(enumeration.log_prior(supports, 0.25, -0.4, False)), supports, 1
    )
    expected = [0.5, -0.7, 0.5**2 + 0.16, 0.7**2 + 0.16, *included.ravel(), 0.5 * included.sum()]
    assert_mean_matches(np.asarray(run(jax.random.PRNGKey(0)))[None, 200:], expected)


def test_kernels_refuse_a_model_that_they_cannot_move():
    data = np.ones((4, 4))

    def model(hermitian=True, noise=0.1):
        support = numpyro.sample("q", Ising((4, 4), 0.2, hermitian=hermitian, num_sweeps=1))
        image = numpyro.sample("x", SparseSpectrum(support, 1.0))
        noise = noise or numpyro.sample("noise", dist.HalfNormal())
        numpyro.sample("y", NoisySamples(image, noise, data > 0), obs=data)

    for kwargs, cause in (
        ({"hermitian": False}, "hermitian=True"),
        ({"noise": None}, "does not move noise"),
    ):
        with pytest.raises(ValueError, match=cause):
            jax.eval_shape(
                lambda key, kwargs=kwargs: FFTSupportGibbs(model).init(key, 0, None, (), kwargs),
                jax.random.PRNGKey(0),
            )


def test_too_few_lines_show_as_a_failure():
    kernel = ColumnSupportGibbs(problem((2, 4), True), lines=1)
    assert states_of(kernel, (2, 4), 1).solve_failed.all()
