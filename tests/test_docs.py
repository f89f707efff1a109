"""The manual: its code runs, its commands parse, and its links and names exist."""

import importlib
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import sparsescan as ss
from sparsescan import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(language):
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(
            re.findall(f"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
        )
    ]


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore::sparsescan.ReliabilityWarning")  # some show a failed verdict
@pytest.mark.parametrize("code", blocks("python"))
def test_python_runs(code, tmp_path, monkeypatch, request):
    if "downloads" in code:
        request.getfixturevalue("data_folder")
    monkeypatch.chdir(tmp_path)
    np.savez("scan.npz", kspace=ss.scans.simulate_head(32).data)
    names = {}
    exec(code, names)
    made = [value for value in names.values() if isinstance(value, ss.scans.Scan | ss.Fit)]
    assert made
    assert all(np.isfinite(fit.image).all() for fit in made if isinstance(fit, ss.Fit))


@pytest.mark.parametrize("text", blocks("toml"))
def test_study_files_are_read(text, tmp_path):
    np.save(tmp_path / "liver.npy", ss.scans.simulate_vessel(600, 128).data)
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


@pytest.mark.parametrize(
    "package",
    ["", ".scans", ".models", ".inference", ".studies", ".baselines", ".metrics", ".resolution"],
)
def test_every_exported_name_is_in_the_manual(package):
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = importlib.import_module(f"sparsescan{package}").__all__
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
