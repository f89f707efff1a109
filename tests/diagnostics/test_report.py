import os
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import pytest

HOSTILE_TITLE = '<script>document.title="ran"</script> & $\\x$ <img src=x>'
# The report forbids scripts, so a page of the test's own frames it and measures it.
PROBE = """<iframe src="report.html" width="%d" height="800" onload="
  const page = this.contentDocument, images = [...page.images];
  document.title = JSON.stringify([
    page.documentElement.scrollWidth <= page.documentElement.clientWidth,
    images.length > 20 && images.every(image => image.naturalWidth > 0),
    page.scripts.length, page.querySelector('h1').children.length,
  ]);"></iframe>"""


@pytest.fixture(scope="module")
def report(head_fit, tmp_path_factory):
    return head_fit.report(tmp_path_factory.mktemp("report") / "report.html", title=HOSTILE_TITLE)


def test_the_report_is_one_offline_file_with_the_verdict_first(report):
    page = report.read_text(encoding="utf-8")
    assert report.stat().st_size < 5e6
    assert not re.findall(r'(?:src|href)="(?!data:)', page)
    assert page.index("no problem") < page.index("<img")
    shown = (
        "MMSE",
        "MAP",
        "standard deviation",
        "Absolute error",
        "R-hat",
        "Tail ESS",
        "divergences",
        "Convergence: passed",
        "Data: passed",
        "Model fit: passed",
        "flagged",
    )
    shown += (
        "Trace of width_real",
        "Ranks of lp",
        "Pareto k",
        "LogNormal",
        "ss.fit(scan",
        "Simulated",
    )
    assert [text for text in shown if text not in page] == []
    assert "<script>" not in page


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
@pytest.mark.parametrize("width", [360, 1400])
def test_the_report_fits_a_browser(report, width, tmp_path):
    probe = report.with_name(f"probe{width}.html")
    probe.write_text(PROBE % width)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    done = subprocess.run(
        ["chromium", *flags, probe.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "<title>[true,true,0,0]</title>" in done.stdout


def test_plots_put_the_images_on_one_scale(head_fit):
    figure = head_fit.plot()
    limits = {axes.get_title(): axes.images[0].get_clim() for axes in figure.axes if axes.images}
    assert limits["Truth"] == limits["Posterior mean (MMSE)"] == limits["Zero-filled"]
    assert len(head_fit.plot("traces").axes) == 6
    plt.close("all")
    with pytest.raises(ValueError, match="kind must be"):
        head_fit.plot("pie")
