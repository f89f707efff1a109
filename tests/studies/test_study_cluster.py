"""A cluster's versions, and the table that a study writes."""

import pandas as pd
import pytest

import sparsescan as ss
from sparsescan.studies import Study, run_study, running

STUDY = Study({"=1+1": ss.scans.simulate_head(16)}, baselines=["direct"], shares=[0.5])


@pytest.fixture
def address():
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        yield cluster.scheduler_address


def test_a_worker_with_another_version_is_refused(address, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "__version__", "0.0.1")
    with pytest.raises(
        ss.InputError, match=rf"worker tcp.* has sparsescan {ss.__version__}.*0\.0\.1"
    ):
        run_study(STUDY, tmp_path, scheduler=address, progress=False)
    assert not list(tmp_path.glob("cells/*"))


def test_a_worker_that_joins_later_checks_its_own_version():
    with pytest.raises(ss.InputError, match="joined later"):
        running._run_remotely("0.0.1", STUDY._cells()[0], keep_fits=False)


def test_a_label_like_a_formula_stays_text_in_the_file(address, tmp_path):
    table = run_study(STUDY, tmp_path, scheduler=address, progress=False)
    assert table[["scan", "status"]].to_numpy().tolist() == [["=1+1", "done"]]
    assert pd.read_csv(tmp_path / "table.csv")["scan"].tolist() == ["'=1+1"]
