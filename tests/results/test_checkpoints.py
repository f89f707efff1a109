"""A run that is killed, stopped or short of disk loses nothing."""

import signal
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import sparsescan as ss
from sparsescan import _pipeline
from sparsescan.cli import main
from sparsescan.inference import runner
from sparsescan.inference.chain import Chain
from sparsescan.results.checkpoints import Checkpoint

pytestmark = pytest.mark.filterwarnings(
    "ignore:(?s).*(effective sample|R-hat|cut short|warm-up):sparsescan.errors.ReliabilityWarning"
)

SHORT = {"num_warmup": 6, "num_samples": 12, "progress": False}
RELEASED = Path(__file__).parents[1] / "released" / "format-1-posterior.nc"


class Killed(BaseException):
    """Like SIGKILL, it lets nothing more be saved."""


@pytest.fixture(autouse=True)
def _one_step_a_round_and_a_terminals_ctrl_c(monkeypatch):
    monkeypatch.setattr(runner, "_ROUND_SECONDS", 0)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def at_step(monkeypatch):
    """Arranges for something to happen once, when the chains have taken so many steps."""

    def arrange(step, action):
        def after_round(checkpoint, stage, chains):
            if chains[0].steps == step:
                action(checkpoint, stage, chains)

        monkeypatch.setattr(Checkpoint, "save_if_due", after_round)

    return arrange


def save_and_die(checkpoint, stage, chains):
    checkpoint.save(stage, chains)
    raise Killed


def assert_same_result(first, second):
    first, second = first.idata.copy(), second.idata.copy()
    first.attrs["seconds"] = second.attrs["seconds"]
    xr.testing.assert_identical(first, second)


@pytest.mark.parametrize("step", [3, 6, 11, 18])
def test_a_killed_run_goes_on_to_the_same_result(head, step, at_step, tmp_path, monkeypatch):
    options = SHORT | {"image_memory": 4 * 3 * 32 * 32 * 8}  # so that the images are thinned
    whole, path = ss.fit(head, **options), tmp_path / "run.npz"
    at_step(step, save_and_die)
    with pytest.raises(Killed):
        ss.fit(head, checkpoint=path, **options)
    (tmp_path / ".partial-0123abcd-run.npz").write_text("half")
    steps, step_chains = [], runner.step_chains
    monkeypatch.setattr(runner, "step_chains", lambda *a: steps.append(1) or step_chains(*a))
    resumed = ss.fit(head, checkpoint=path, **options)
    assert len(steps) == 4 * (18 - step)
    assert_same_result(resumed, whole)
    assert path.exists()
    resumed.save(tmp_path / "fit.nc")
    assert [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


def test_the_stopping_rule_decides_the_same_after_two_kills(head, head_fit, at_step, tmp_path):
    for step in (30, head_fit.idata["sampler_state/steps"].values[0] - 30):
        at_step(step, save_and_die)
        with pytest.raises(Killed):
            ss.fit(head, checkpoint=tmp_path / "run", progress=False)
    assert_same_result(ss.fit(head, checkpoint=tmp_path / "run", progress=False), head_fit)


def test_the_checkpoint_of_another_run_is_refused_by_name(head, tmp_path):
    path = tmp_path / "run.npz"
    ss.fit(head, checkpoint=path, **SHORT)
    saved = path.read_bytes()
    others = {
        "another scan": {"scan": ss.KSpace(2 * head.data, head.mask)},
        "another model": {"model": ss.models.Lorentzian(width_real=dist.HalfNormal(1.0))},
        "seed=0, not 1": {"seed": 1},
        "num_samples=12, not 13": {"num_samples": 13},
        "only a method='mcmc'": {"method": "map"},
    }
    for cause, change in others.items():
        with pytest.raises(ss.InputError, match=cause):
            ss.fit(**{"scan": head, "checkpoint": path} | SHORT | change)
    assert path.read_bytes() == saved
    for damaged in (saved[:-100], b"", b"notes"):
        path.write_bytes(damaged)
        with pytest.raises(ss.InputError, match="not a checkpoint, or is damaged"):
            ss.fit(head, checkpoint=path, **SHORT)


@pytest.fixture
def command(head, tmp_path):
    np.savez(tmp_path / "scan.npz", kspace=head.data, mask=head.mask)
    lengths = ["--num-warmup", "6", "--num-samples", "12", "--quiet"]
    return ["reconstruct", str(tmp_path / "scan.npz"), "--out", str(tmp_path / "out"), *lengths]


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(ss.Fit, "report", lambda *_, **__: None)  # it is the slow part


@pytest.mark.usefixtures("no_report")
def test_sigterm_keeps_the_draws_and_resume_finishes_them(command, at_step, tmp_path, capsys):
    out = tmp_path / "out"
    assert main([*command, "--resume"]) == 0
    assert "No checkpoint" in capsys.readouterr().out
    whole = ss.load(out / "fit.nc")
    at_step(10, lambda *_: [signal.raise_signal(signal.SIGTERM) for _ in range(2)])
    assert main([*command, "--overwrite"]) == 143
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert ss.load(out / "fit.nc").draws().shape[1] == 4
    assert main(command) == 2
    assert "--resume" in capsys.readouterr().err
    assert main([*command, "--resume", "--seed", "1"]) == 2
    assert main([*command, "--resume"]) == 0
    assert_same_result(ss.load(out / "fit.nc"), whole)
    assert not (out / "checkpoint.npz").exists()


def interrupt_before(monkeypatch, owner, name, times=1):
    original = getattr(owner, name)

    def interrupted(*arguments, **options):
        for _ in range(times):
            signal.raise_signal(signal.SIGINT)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, interrupted)


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("place", [(_pipeline, "chain_groups"), (xr.DataTree, "to_netcdf")])
def test_ctrl_c_after_sampling_loses_nothing(command, place, tmp_path, monkeypatch):
    interrupt_before(monkeypatch, *place)
    assert main(command) == 130
    fit = ss.load(tmp_path / "out/fit.nc")
    assert not fit.cut_short and fit.draws().shape[1] == 12
    np.testing.assert_array_equal(np.load(tmp_path / "out/image.npy"), fit.mmse)


def test_from_python_only_a_second_ctrl_c_abandons_the_result(head, monkeypatch):
    interrupt_before(monkeypatch, _pipeline, "chain_groups")
    assert not ss.fit(head, **SHORT).cut_short
    interrupt_before(monkeypatch, _pipeline, "chain_groups")
    with pytest.raises(KeyboardInterrupt):
        ss.fit(head, **SHORT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_before_sampling_stops_at_once(head, monkeypatch):
    interrupt_before(monkeypatch, _pipeline, "engine_for")
    monkeypatch.setattr(Chain, "add_image", lambda *_: pytest.fail("it sampled"))
    with pytest.raises(KeyboardInterrupt):
        ss.fit(head, **SHORT)


def test_a_full_disk_spares_the_run_the_fit_and_the_earlier_file(head, tmp_path):
    resource = pytest.importorskip("resource")
    path, limits = tmp_path / "fit.nc", resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("earlier")
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.warns(UserWarning, match="without a new checkpoint"):
            fit = ss.fit(head, checkpoint=tmp_path / "run.npz", **SHORT)
        with pytest.raises(OSError, match=r"cannot write .*fit.nc: .*earlier file is unchanged"):
            fit.save(path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    assert_same_result(ss.load(fit.save(path, overwrite=True)), fit)


def test_a_released_result_is_extended_by_new_chains_and_says_so():
    earlier = ss.load(RELEASED)
    longer = earlier.extend(4, progress=False)
    assert longer.draws().shape == (2, 8 + 4, 12, 12)
    assert "every draw here is new" in repr(longer)
    assert np.linalg.norm(longer.mmse - earlier.mmse) < np.linalg.norm(earlier.sd)
