"""The manual: its code runs, its commands parse, its links exist and its reference is whole."""

import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import sparsescan as ss
from sparsescan import cli

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PACKAGES = [ss, *filter(inspect.ismodule, (getattr(ss, name) for name in ss.__all__))]
# These mean the same wherever they appear, and docs/reference/api.md says what.
COMMON_ARGUMENTS = {"self", "scan", "seed", "progress", "truth", "notes", "path", "overwrite"}


def examples(language):
    """Each page's blocks, as a list."""
    found = {
        page: re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        for page in PAGES
    }
    return [
        pytest.param(blocks, id=f"{page.parent.name}-{page.stem}")
        for page, blocks in found.items()
        if blocks
    ]


@pytest.fixture
def small_files(tmp_path, monkeypatch):
    """Small scans in place of the user's file and of downloads, at one size to compile once."""
    monkeypatch.chdir(tmp_path)
    head = ss.scans.simulate_head(32)
    np.savez("scan.npz", kspace=head.undersample(0.5).data)
    scipy.io.savemat("head.mat", {"data": head.data})
    np.save("rf.npy", [ss.scans.simulate_vessel(64, 16, seed=seed).data for seed in range(4)])

    def fetch(name):
        is_mri = not ss.datasets._published(name).file.startswith("ultrasound")
        return Path("head.mat" if is_mri else "rf.npy")

    monkeypatch.setattr(ss.datasets, "fetch", fetch)


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore::sparsescan.ReliabilityWarning")  # some show a failed verdict
@pytest.mark.parametrize("blocks", examples("python"))
def test_python_runs(blocks, small_files):
    names = {}
    for code in blocks:
        exec(code, names)
        made = [value for value in names.values() if isinstance(value, ss.scans.Scan | ss.Fit)]
        assert made
        assert all(np.isfinite(fit.image).all() for fit in made if isinstance(fit, ss.Fit))


@pytest.mark.parametrize("blocks", examples("toml"))
def test_study_files_are_read(blocks, tmp_path):
    np.save(tmp_path / "liver.npy", ss.scans.simulate_vessel(600, 128).data)
    for text in blocks:
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        assert ss.studies.read_study(tmp_path / "study.toml").models


def test_commands_parse():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    pattern = r"(?:`|^)sparsescan ([a-z]+ [^`\n\[]*)"
    commands = [shlex.split(found) for found in re.findall(pattern, text, re.MULTILINE)]
    assert len(commands) >= 8
    for words in commands:
        assert callable(cli._parser().parse_args(words).run)


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("notebooks/*.ipynb")], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.__name__)
def test_the_reference_has_every_name_and_argument(package):
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/python/*"))
    assert f"automodule:: {package.__name__}\n" in pages
    public = {name: getattr(package, name) for name in package.__all__}
    if package is ss:
        public |= {name: one for name, one in vars(ss.Fit).items() if not name.startswith("_")}
    missing = []
    for name, one in public.items():
        if callable(one) and one not in (ss.Fit, ss.InputError, ss.ReliabilityWarning):
            arguments = set(inspect.signature(one).parameters) - COMMON_ARGUMENTS
            words = set(re.findall(r"\w+", one.__doc__ or ""))
            missing += [name] * (not words)
            if "arguments" in words:  # it refers to another name's
                continue
            missing += [f"{name}({key})" for key in arguments - words if not key.startswith("_")]
    assert missing == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ss.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
