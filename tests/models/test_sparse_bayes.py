import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import assert_mean_matches
from jax.scipy.stats import multivariate_normal
from numpyro.infer import Predictive

import sparsescan as ss
from sparsescan.inference.engines.sparse_bayes import EchoPosterior
from sparsescan.inference.optimise import tmsbl
from sparsescan.linalg.kronecker import kronecker_log_density
from sparsescan.models import SparseBayes


def line_covariance(correlation, lines):
    return correlation ** np.abs(np.subtract.outer(np.arange(lines), np.arange(lines)))


@pytest.mark.parametrize(
    ("equal_sources", "lines", "correlation"), [(False, 5, 0.999), (True, 6, -0.6), (False, 1, 0.6)]
)
def test_the_kronecker_density_and_its_gradient_are_the_dense_ones(
    equal_sources, lines, correlation, double_precision
):
    rng = np.random.default_rng(0)
    matrix, data = ss.scans.projection_matrix(7, 0.6), rng.normal(size=(4, lines))
    sources = np.ones(7) if equal_sources else rng.lognormal(size=7)

    def dense(sources, correlation, noise):
        covariance = jnp.kron((matrix * sources) @ matrix.T, line_covariance(correlation, lines))
        return multivariate_normal.logpdf(
            data.ravel(), np.zeros(data.size), covariance + noise * np.eye(data.size)
        )

    def fast(*values):
        return kronecker_log_density(data, matrix, *values)

    found, expected = (
        jax.jit(jax.value_and_grad(f, (0, 1, 2)))(sources, correlation, 0.3) for f in (fast, dense)
    )
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(found)),
        np.hstack(jax.tree.leaves(expected)),
        rtol=1e-8,
        atol=1e-12,
    )


def test_the_posterior_is_the_dense_gaussian(double_precision):
    rng = np.random.default_rng(1)
    matrix, data, sources = rng.normal(size=(3, 5)), rng.normal(size=(3, 4)), rng.lognormal(size=5)
    lines = np.cov(rng.normal(size=(4, 9)))
    prior, operator = np.kron(np.diag(sources), lines), np.kron(matrix, np.eye(4))
    covariance = np.linalg.inv(np.linalg.inv(prior) + operator.T @ operator / 0.5)
    posterior = jax.jit(EchoPosterior.of)(matrix, sources, lines, 0.5)
    np.testing.assert_allclose(
        posterior.mean(data).ravel(), covariance @ operator.T @ data.ravel() / 0.5
    )
    np.testing.assert_allclose(posterior.sd().ravel(), np.sqrt(np.diag(covariance)))
    keys = jax.random.split(jax.random.key(0), 5000)
    draws = np.reshape(
        jax.jit(
            jax.vmap(lambda key: posterior.draw(key, matrix, np.zeros_like(posterior.variances)))
        )(keys),
        (1, 5000, 20),
    )
    assert_mean_matches(draws[..., :3, None] * draws[..., None, :], covariance[:3])


def test_the_joint_form_simulates_what_the_marginal_form_scores(double_precision):
    matrix = ss.scans.projection_matrix(4, 0.5)
    bound = SparseBayes(2.0, 0.5, 0.7).bind(ss.RFProjections(np.ones((2, 3)), matrix))
    draws = Predictive(bound.model.joint, num_samples=5000)(jax.random.key(0), observed=False)
    values = np.reshape(draws["samples"], (1, 5000, 6)) * bound.scale
    covariance = np.kron(2 * np.eye(2), line_covariance(0.7, 3)) + 0.5 * np.eye(6)
    assert_mean_matches(values[..., None] * values[..., None, :], covariance)


def sparse_rows(seed, projections=20, sources=10, correlation=0.97):
    rng = np.random.default_rng(seed)
    image, depths = np.zeros((80, 4)), rng.choice(80, sources, replace=False)
    rows = rng.normal(size=(sources, 4)) @ scipy.linalg.cholesky(line_covariance(correlation, 4))
    image[depths] = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    matrix = ss.scans.projection_matrix(80, projections / 80, seed=seed)
    return ss.RFProjections(matrix @ image, matrix, truth=image), set(depths)


def plain_tmsbl(data, matrix, steps, eta, gamma, sigma, correlation=0.0, fixed=()):
    """The equations of the manual, one by one. Gives γ, B, σ and each step's largest change."""
    count, lines = data.shape
    b, images = line_covariance(correlation, lines), [np.zeros((len(gamma), lines))]
    for _ in range(steps):
        prior = np.diag(gamma)
        inverse = np.linalg.inv(sigma * np.eye(count) + matrix @ prior @ matrix.T)
        x = prior @ matrix.T @ inverse @ data
        xi = prior - prior @ matrix.T @ inverse @ matrix @ prior
        images.append(x)
        if "sources" not in fixed:
            b_inverse = np.linalg.inv(b)
            gamma = np.array([row @ b_inverse @ row for row in x]) / lines + np.diag(xi)
            gamma[gamma < 1e-10 * gamma.max()] = 0
        if "correlation" not in fixed:
            b = sum(np.outer(x[i], x[i]) / gamma[i] for i in np.flatnonzero(gamma))
            b = b + eta * np.eye(lines)
            b = b / np.sqrt(np.sum(b**2))
        if "noise" not in fixed:
            explained = np.trace(matrix @ prior @ matrix.T @ inverse)
            sigma = np.sum((data - matrix @ x) ** 2) / (count * lines) + sigma / count * explained
    return gamma, b, sigma, np.abs(np.diff(images, axis=0)).max(axis=(1, 2))


@pytest.mark.parametrize(
    "fixed", [{}, {"noise": 0.05}, {"sources": 0.7}, {"correlation": 0.5}, {"correlation": 0}]
)
def test_the_iteration_is_that_of_the_equations(fixed):
    # Over 64 projections and lines, so that both factors are inverted by halves.
    rng = np.random.default_rng(0)
    matrix, roots = rng.normal(size=(67, 100)), scipy.linalg.cholesky(line_covariance(0.8, 70))
    data = matrix @ (rng.lognormal(size=(100, 1)) * rng.normal(size=(100, 70)) @ roots)
    data *= np.sqrt(np.mean(matrix**2) * 100 / np.mean(data**2))  # echoes of unit power
    start = {"sources": 1.0, "noise": 1e-3 * np.sum(matrix**2) / 67, "correlation": 0.0} | fixed
    gamma, b, sigma, changes = plain_tmsbl(
        data,
        matrix,
        6,
        1.5,
        np.full(100, start["sources"]),
        start["noise"],
        start["correlation"],
        fixed,
    )
    variances = (fixed[name] * 9 if name in fixed else None for name in ("sources", "noise"))
    model = SparseBayes(*variances, fixed.get("correlation"), eta=1.5)
    with pytest.warns(ss.ReliabilityWarning, match="stopped short"):
        fit = ss.fit(
            ss.RFProjections(3 * data, matrix),
            model,
            method="map",
            max_iterations=6,
            tolerance=1e-12,
        )
    learned, spreads = fit.idata["constant_data"], np.sqrt(np.diag(b))
    # γ is reported for a B of mean diagonal 1.
    np.testing.assert_allclose(learned["source_variance"], 9 * gamma * np.mean(spreads**2), 1e-7)
    np.testing.assert_allclose(learned["noise_variance"], 9 * sigma, 1e-7)
    np.testing.assert_allclose(fit.idata["optimiser/change"], changes, 1e-6, 1e-10)
    if "correlation" not in fixed:
        found = fit.idata["model_maps/line_correlation"]
        np.testing.assert_allclose(found, b / np.outer(spreads, spreads), atol=1e-8)


def test_pruned_sources_leave_the_iteration_that_of_the_equations():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(9, 20)), rng.normal(size=(9, 5))
    start = np.array([0, 0, 0, 1e-13, *np.ones(16)])
    options = {"learned": {"sources", "noise", "line_covariance"}, "eta": 2, "tolerance": 0}
    found = tmsbl.learn(
        data,
        matrix,
        sources=start,
        noise=0.1,
        line_covariance=np.eye(5),
        max_iterations=4,
        **options,
    )
    gamma, b, sigma, changes = plain_tmsbl(data, matrix, 4, 2, start, 0.1)
    assert not found.sources[:4].any()
    np.testing.assert_allclose(found.sources, gamma)
    np.testing.assert_allclose(found.line_covariance, b)
    np.testing.assert_allclose([found.noise, *found.trace["change"]], [sigma, *changes])


def test_the_evidence_of_msbl_rises_at_every_step():
    rng = np.random.default_rng(2)
    scan, _ = sparse_rows(0)
    noisy = ss.RFProjections(scan.data + 0.02 * rng.normal(size=scan.data.shape), scan.matrix)
    with pytest.warns(ss.ReliabilityWarning, match="stopped short"):
        fit = ss.fit(noisy, "msbl", method="map", max_iterations=300, tolerance=1e-12)
    evidence = fit.idata["optimiser/log_evidence"].values
    assert len(evidence) == 300
    assert np.diff(evidence).min() > 0
    assert any("stopped short" in problem for problem in fit.diagnose().problems)


# Both methods get the same number of iterations, and some runs use them all.
@pytest.mark.filterwarnings("ignore:.*stopped short:sparsescan.errors.ReliabilityWarning")
def test_tmsbl_recovers_correlated_sources_more_often_than_msbl():
    recovered = {"sbl": 0, "msbl": 0}
    for seed in range(12):
        scan, depths = sparse_rows(seed)
        for model in recovered:
            fit = ss.fit(
                scan, model, method="map", tolerance=1e-6, max_iterations=600, num_samples=1
            )
            strongest = np.argsort(fit.idata["constant_data/source_variance"].values)[
                -len(depths) :
            ]
            recovered[model] += set(strongest) == depths and fit.error() < 0.05
    assert recovered["sbl"] >= 9
    assert recovered["sbl"] >= recovered["msbl"] + 3


def test_the_full_posterior_finds_the_sources_and_their_correlation():
    scan, _ = sparse_rows(0, sources=4, correlation=0.8)
    fit = ss.fit(scan, "sbl", progress=False)
    assert fit.diagnose().problems == []
    assert fit.summary().loc["correlation", "mean"] > 0.5
    assert fit.error() < 0.5 * ss.metrics.nrmse(scan.direct_image(), scan.truth)


def test_one_line_dead_lines_an_offset_and_integers_give_the_right_image():
    scan, _ = sparse_rows(3, projections=40, sources=4)
    truth = np.round(1000 * scan.truth)
    dead = truth * [1, 0, 1, 1]
    signs = np.sign(scan.matrix).astype(np.int16)
    for image, matrix in (
        (truth[:, :1], scan.matrix),
        (dead, scan.matrix),
        (truth + 2000, scan.matrix),
        (truth, signs),
    ):
        data = (matrix @ image).astype(matrix.dtype)
        fit = ss.fit(ss.RFProjections(data, matrix), "sbl", method="map", num_samples=19)
        assert np.abs(fit.map - image).max() < 0.15 * np.abs(truth).max()
        assert any("empirical Bayes" in note for note in fit.diagnose().notes)


def test_a_failed_cholesky_factor_is_reported(monkeypatch):
    def fail(_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "cholesky", fail)
    with pytest.warns(ss.ReliabilityWarning, match="Cholesky"):
        ss.fit(sparse_rows(0)[0], "sbl", method="map", num_samples=1)


def test_the_softened_coordinates_give_the_posterior_of_quadrature(monkeypatch):
    monkeypatch.setattr("sparsescan.inference.engines.sparse_bayes._MANY_LINES", 1)
    data, noise = np.random.default_rng(0).normal(size=(2, 30)) * [[1.2], [0.4]], 0.2
    model = SparseBayes(noise_variance=noise, correlation=0)
    fit = ss.fit(ss.RFProjections(data, np.eye(2)), model, num_samples=1000, progress=False)
    logs = np.linspace(-12, 5, 2000)[:, None]
    totals = np.exp(logs) + noise
    weights = -((logs - np.log(np.mean(data**2) / 4)) ** 2) / 8
    weights = weights - (30 * np.log(totals) + np.sum(data**2, axis=1) / totals) / 2
    expected = np.sum(scipy.special.softmax(weights, axis=0) * logs, axis=0)
    assert_mean_matches(np.log(fit.idata["posterior/source_variance"].values), expected)


@pytest.mark.proofs
@pytest.mark.parametrize("kernel", ["nuts", "hmc"])
def test_variances_that_lean_on_the_correlation_give_it_too(kernel, monkeypatch):
    monkeypatch.setattr("sparsescan.inference.engines.sparse_bayes._MANY_LINES", 1)
    roots = scipy.linalg.cholesky(line_covariance(0.8, 30))
    data = np.random.default_rng(0).normal(size=(2, 30)) * [[1.2], [0.6]] @ roots
    scan, model = ss.RFProjections(data, np.eye(2)), SparseBayes(noise_variance=0.05)
    fit = ss.fit(scan, model, kernel=kernel, num_samples=3000, progress=False)
    rhos, logs = np.linspace(-1, 1, 801)[1::2], np.linspace(-8, 6, 300)
    values, vectors = np.linalg.eigh([line_covariance(rho, 30) for rho in rhos])
    totals = np.exp(logs)[:, None] * values[:, None, None] + 0.05  # ρ, source, γ, line
    weights = -(np.log(totals) + (data @ vectors)[:, :, None] ** 2 / totals).sum(axis=-1) / 2
    weights -= (logs - np.log(np.mean(data**2) / 4)) ** 2 / 8
    chances = scipy.special.softmax(scipy.special.logsumexp(weights, axis=-1).sum(axis=1))
    draws = fit.idata["posterior"]
    assert_mean_matches(draws["correlation"].values, chances @ rhos)
    expected = chances @ (scipy.special.softmax(weights, axis=-1) @ logs)
    assert_mean_matches(np.log(draws["source_variance"].values), expected)
