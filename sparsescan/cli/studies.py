"""The commands that fit many models: compare and study."""

import argparse
from pathlib import Path
from typing import Any

from sparsescan.cli import files
from sparsescan.cli.reconstruct import (
    add_cluster_arguments,
    add_fit_arguments,
    add_output_arguments,
    fit_arguments,
)
from sparsescan.io.files import check_destination


def add_commands(commands: Any) -> None:
    compare = commands.add_parser("compare", help="rank models by held-out prediction")
    files.add_scan_arguments(compare)
    compare.add_argument("--models", nargs="+", required=True, metavar="MODEL", help="their names")
    compare.add_argument("--folds", type=int, default=4, metavar="N", help="default: 4")
    add_fit_arguments(compare)
    add_output_arguments(compare)
    compare.set_defaults(run=_compare)

    study = commands.add_parser(
        "study", help="run scans × shares × masks × models from a TOML file"
    )
    study.add_argument("file", type=Path, metavar="STUDY.toml")
    study.add_argument("--out", type=Path, metavar="DIR", help="default: out/ and the file's name")
    add_cluster_arguments(study)
    study.add_argument("--quiet", action="store_true", help="show no progress bar")
    study.set_defaults(run=_study)


def _compare(options: argparse.Namespace) -> None:
    paths = [
        check_destination(options.out / f"comparison.{ending}", options.overwrite)
        for ending in ("csv", "html")
    ]
    scan = files.open_scan(options)

    from sparsescan.io.tables import write_csv
    from sparsescan.studies.comparison import compare, headline, report_comparison

    models = [name for listed in options.models for name in listed.split(",") if name]
    table = compare(
        scan, models, folds=options.folds, progress=not options.quiet, **fit_arguments(options)
    )
    write_csv(table.reset_index(), paths[0], options.overwrite)
    report_comparison(table, paths[1], title=options.file.name)
    print(table.to_string(), headline(table), sep="\n")
    print("Wrote", ", ".join(map(str, paths)))


def _study(options: argparse.Namespace) -> int:
    from sparsescan.studies import read_study, report_study, run_study

    study, out = read_study(options.file), options.out or Path("out", options.file.stem)
    table = run_study(
        study, out, scheduler=options.scheduler, workers=options.workers, progress=not options.quiet
    )
    report_study(table, out / "report.html")
    print(table.drop(columns=["message", "cell"]).to_string(index=False))
    failed = table[table["status"] == "failed"]
    for row in failed.itertuples():
        print(f"Failed: {row.method} on {row.scan}: {row.message}")
    print(f"Wrote {out / 'table.csv'}, {out / 'report.html'}")
    return int(not failed.empty)
