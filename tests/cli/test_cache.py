"""The commands' cache of compiled code, in processes whose home is a scratch folder."""

import os
import subprocess
import sys

import pytest

from sparsescan.cli import cache

# The command's work is replaced by one small compilation, which reports whether it was a hit.
PROGRAM = """
import sys
from sparsescan import cli

def work(options):
    import jax, numpyro.distributions as dist
    from sparsescan.models.settings import OrderedSettings
    events, priors = [], OrderedSettings(a=dist.Normal(44.0, 2.0, validate_args=False).expand([1]))
    jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
    assert jax.jit(lambda it: it["a"].base_dist.loc - it["a"].base_dist.scale)(priors) == 42
    print(any(name.endswith("cache_hits") for name in events))

cli.reconstruct._demo = work
sys.exit(cli.main(["demo", *sys.argv[1:]]))
"""
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="its folders ignore HOME")


def was_hit(home, *flags, hash_seed="1"):
    names = ("JAX_", "SPARSESCAN_", "XDG_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(names)}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *flags],
        env=kept | {"HOME": str(home), "PYTHONHASHSEED": hash_seed},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "Warning" not in done.stderr
    return done.stdout.strip() == "True"


def test_a_second_run_compiles_nothing_unless_the_cache_is_off_or_damaged(tmp_path):
    assert not was_hit(tmp_path)
    assert was_hit(tmp_path, hash_seed="6")  # which lists a set of "loc" and "scale" the other way
    assert not was_hit(tmp_path, "--no-cache")
    for path in tmp_path.rglob("*-cache"):
        path.write_bytes(b"cut short")
    assert not was_hit(tmp_path)


def test_a_home_that_cannot_be_written_is_harmless(tmp_path):
    (tmp_path / "file").touch()
    assert not was_hit(tmp_path / "file")


def test_a_program_that_has_loaded_jax_keeps_its_settings(monkeypatch):
    monkeypatch.delenv("SPARSESCAN_NO_CACHE")
    before = dict(os.environ)
    cache.use_compilation_cache()
    assert os.environ == before


def test_the_oldest_files_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for age, size in enumerate((10, 0, 10, 10)):
        (tmp_path / str(age)).write_bytes(bytes(size))
        os.utime(tmp_path / str(age), (0, 100 - age))
    cache._trim(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "2"]
