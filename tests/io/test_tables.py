import csv

import pandas as pd

from sparsescan.io.tables import write_csv


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    labels = ["=1+1", "+a", "-b", "@SUM(A1)", "\t=2", "plain", "a-b"]
    write_csv(pd.DataFrame({"=name": labels, "score": -1.5}), tmp_path / "t.csv", overwrite=False)
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        names, scores = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", "'=1+1", "'+a", "'-b", "'@SUM(A1)", "'\t=2", "plain", "a-b")
    assert set(scores[1:]) == {"-1.5"}
