import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sparsescan as ss


def test_the_report_is_one_offline_file_with_the_verdict_first(head_report):
    page = head_report.read_text(encoding="utf-8")
    assert head_report.stat().st_size < 5e6
    assert not re.findall(r'(?:src|href)="(?!data:)', page)
    assert page.index("no problem") < page.index("<img")
    shown = ["MMSE", "MAP", "standard deviation", "Absolute error", "R-hat", "Tail ESS"]
    shown += ["divergences", "Convergence: passed", "Data: passed", "Model fit: passed", "flagged"]
    shown += ["Trace of width, real part", "Ranks of the log density", "Pareto k", "LogNormal"]
    shown += ["ss.fit(scan", "Simulated"]
    assert [text for text in shown if text not in page] == []


def test_plots_put_the_images_on_one_scale(head_fit):
    figure = head_fit.plot()
    limits = {axes.get_title(): axes.images[0].get_clim() for axes in figure.axes if axes.images}
    assert limits["Truth"] == limits["Posterior mean (MMSE)"] == limits["Zero-filled"]
    plt.close("all")
    with pytest.raises(ValueError, match="kind must be"):
        head_fit.plot("pie")


@pytest.mark.parametrize("factor", [1, 0.1, 10])
def test_traces_show_each_chain_and_ranks_show_a_stray_one(head_fit, factor):
    fit = ss.Fit(head_fit.idata.copy(deep=True))
    fit.idata["posterior/width_real"].values[0] *= factor
    axes = {one.get_title(): one for one in fit.plot("traces").axes}
    plt.close("all")
    assert len(axes) == 6
    traces = [line.get_ydata() for line in axes["Trace of width, real part"].lines]
    assert_array_equal(traces, fit.idata["posterior/width_real"])
    first_chain = axes["Ranks of width, real part"].patches[0].get_data().values
    assert np.mean(first_chain == 0) == (0 if factor == 1 else 0.75)
