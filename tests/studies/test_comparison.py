from dataclasses import replace

import numpy as np
import pytest

import sparsescan as ss
from sparsescan.cli import main
from sparsescan.models import SparseBayes
from sparsescan.studies import comparison

MATRIX = ss.scans.projection_matrix(64, 0.5)


def simulated(model):
    rng = np.random.default_rng(0)
    if model == "speckle":
        rf = ss.scans.simulate_vessel(64, 24, scatterers=800).data
    else:
        rf = rng.normal(size=(64, 24)) * (np.arange(64) % 9 == 2)[:, None]
    return ss.RFProjections(MATRIX @ rf + 0.03 * rng.normal(size=(32, 24)), MATRIX)


@pytest.mark.parametrize("source", ["msbl", "speckle"])
def test_the_model_that_made_the_data_is_picked(source, tmp_path):
    table = ss.compare(simulated(source), ["msbl", "speckle"], method="map", progress=False)
    assert table.index[0] == source
    assert table["elpd_diff"].iloc[1] > 2 * table["dse"].iloc[1] > 0
    assert table["error"].idxmin() == source
    page = ss.studies.report_comparison(table, tmp_path / "a.html", title="<b>").read_text(
        encoding="utf-8"
    )
    assert f"{source} predicts the held-out measurements best" in page
    assert "<b>" not in page
    assert "&lt;b&gt;" in page
    assert len(ss.studies.plot_comparison(table).axes) == 2


def test_the_density_is_the_exact_one_where_that_is_known():
    # With orthonormal rows and equal sources, a held-out row is independent of the others.
    scan = ss.RFProjections(np.random.default_rng(0).normal(size=(32, 24)), MATRIX)
    models = [SparseBayes(variance, 0.5, 0) for variance in (4.0, 0.5)]
    table = ss.compare(scan, models, method="map", num_samples=400, progress=False)
    assert table.index[0] == "msbl(source_variance=0.5, noise_variance=0.5)"
    exact = -(scan.data**2 + np.log(2 * np.pi)).sum(axis=1) / 2
    assert table["elpd"].iloc[0] == pytest.approx(exact.sum(), abs=3)
    assert table["se"].iloc[0] == pytest.approx(np.sqrt(32) * exact.std(ddof=1), rel=0.1)


def test_folds_are_whole_rows_outside_the_centre_and_nothing_held_out_leaks():
    scan = ss.scans.simulate_head(48, coils=3).undersample(0.6).calibrated()
    units = np.where(scan.calibration_region(), -1, scan.units())
    folds = comparison.fold_masks(units, 3, seed=0)
    np.testing.assert_array_equal(sum(folds), units >= 0)
    assert not (units >= 0)[:, 21:28].any()
    assert all((fold == fold[:1, :, :1]).all() for fold in folds)
    spoiled = replace(scan, data=np.where(folds[0], 99, scan.data), noise_covariance=np.eye(3))
    clean, other = (s.without(folds[0]).calibrated() for s in (scan, spoiled))
    for name in ("data", "sensitivities", "noise_covariance"):
        np.testing.assert_array_equal(getattr(clean, name), getattr(other, name))


def test_skipped_lines_are_held_out_whole():
    scan = ss.scans.simulate_vessel(32, 64).undersample(0.4)
    for fold in comparison.fold_masks(scan.units(), 4, seed=0):
        np.testing.assert_array_equal(fold, scan.mask & fold.any(axis=0))


def test_bad_comparisons_are_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr(comparison, "reconstruct", lambda *_, **__: pytest.fail("a fit began"))
    scan = simulated("msbl")
    for models, options, cause in (
        (["sbl", "bg"], {}, "fits RFSamples"),
        (["sbl", "sbl"], {}, "listed 2 times"),
        (["sbl"], {"folds": 99}, "too few"),
        (["sbl"], {"draws": 9}, "no option 'draws'"),
    ):
        with pytest.raises(ValueError, match=cause):
            ss.compare(scan, models, **options)


def test_the_command_writes_a_table_and_a_report(tmp_path, capsys):
    np.savez(tmp_path / "echoes.npz", y=simulated("msbl").data, matrix=MATRIX)
    command = [
        "compare",
        str(tmp_path / "echoes.npz"),
        "--models",
        "speckle",
        "msbl",
        "--method",
        "map",
    ]
    assert main([*command, "--out", str(tmp_path)]) == 0
    assert "msbl predicts" in capsys.readouterr().out
    assert (tmp_path / "comparison.csv").read_text().splitlines()[1].startswith("msbl,")
