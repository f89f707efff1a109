"""The commands that make or show one reconstruction: demo, reconstruct and report."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsescan.cli import files
from sparsescan.errors import InputError
from sparsescan.io.choices import ALL
from sparsescan.io.files import check_destination, remove_partial_files

if TYPE_CHECKING:
    from sparsescan.fitting import Fit
    from sparsescan.scans.base import Scan

_FIT_OPTIONS = (
    "method",
    "num_chains",
    "num_warmup",
    "num_samples",
    "seed",
    "kernel",
    "max_iterations",
)
_DEMO_SHARES = {"mri": 0.43, "ultrasound": 0.2}


def add_commands(commands: Any) -> None:
    demo = commands.add_parser("demo", help="reconstruct a simulated scan; needs no download")
    demo.add_argument("kind", nargs="?", choices=_DEMO_SHARES, default="mri")
    demo.set_defaults(run=_demo)

    reconstruct = commands.add_parser("reconstruct", help="reconstruct a scan file")
    files.add_scan_arguments(reconstruct)
    add_cluster_arguments(reconstruct, "Every slice side by side: these imply --slice all.")
    reconstruct.set_defaults(run=_reconstruct)

    for parser in (demo, reconstruct):
        parser.add_argument("--model", help="a model's name (default: the best for the scan)")
        add_fit_arguments(parser)
        add_output_arguments(parser)
        files.add_export_arguments(parser)
        parser.add_argument(
            "--resume", action="store_true", help="carry on from the checkpoint in --out, if any"
        )

    report = commands.add_parser("report", help="write the report of a saved result")
    report.add_argument("file", type=Path, metavar="FIT.nc")
    report.add_argument("--out", type=Path, metavar="FILE", help="default: beside FIT.nc, as .html")
    report.add_argument("--title", help="default: the result's file name")
    report.add_argument("--overwrite", action="store_true", help="replace an existing report")
    report.set_defaults(run=_report)


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("inference")
    group.add_argument("--method", choices=("mcmc", "map"), default="mcmc", help="default: mcmc")
    group.add_argument("--num-chains", type=int, metavar="N", help="default: 4")
    group.add_argument("--num-warmup", type=int, metavar="N", help="steps discarded from a chain")
    group.add_argument("--num-samples", type=int, metavar="N", help="draws from each chain")
    group.add_argument("--kernel", help="the sampler, where the model has several")
    group.add_argument("--max-iterations", type=int, metavar="N", help="limit of the optimiser")
    group.add_argument("--seed", type=int, default=0, help="for masks and chains (default: 0)")


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, default=Path("out"), metavar="DIR", help="default: out")
    group.add_argument("--overwrite", action="store_true", help="replace existing results")
    group.add_argument("--quiet", action="store_true", help="show no progress bar")


def add_cluster_arguments(parser: argparse.ArgumentParser, description: str | None = None) -> None:
    where = parser.add_argument_group("Dask", description).add_mutually_exclusive_group()
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")
    where.add_argument("--workers", type=int, metavar="N", help="local processes; 0 needs no Dask")


def fit_arguments(options: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in _FIT_OPTIONS}
    return {name: value for name, value in given.items() if value is not None}


def _demo(options: argparse.Namespace) -> int:
    from sparsescan.scans import simulate_head, simulate_vessel

    full: Scan = simulate_head() if options.kind == "mri" else simulate_vessel(depth=256)
    scan = full.undersample(_DEMO_SHARES[options.kind], seed=options.seed)
    return _fit_and_write(scan, options, f"Simulated {options.kind.replace('mri', 'MRI')} demo")


def _reconstruct(options: argparse.Namespace) -> int:
    if options.scheduler is not None or options.workers is not None:
        if options.slice not in (None, ALL):
            raise InputError("--scheduler and --workers run all the slices; leave out --slice")
        options.slice = ALL
    if options.slice == ALL:
        return _reconstruct_slices(options)
    return _fit_and_write(files.open_scan(options), options, options.file.name)


def _reconstruct_slices(options: argparse.Namespace) -> int:
    from sparsescan.inference.base import Settings
    from sparsescan.io.reading import read_slices, survey
    from sparsescan.io.tables import write_csv
    from sparsescan.studies.slices import run_slices, stacked_images

    options.out = options.out.expanduser()
    folder, listing = options.out / "slices", options.out / "table.csv"
    settings, arguments = Settings.of(**fit_arguments(options)), files.read_arguments(options)
    count, earlier = survey(options.file, **arguments).slices, list(folder.glob("slice-*"))
    if earlier and not (options.resume or options.overwrite):
        raise InputError(
            f"{folder} holds slices already; pass --resume to carry on, or --overwrite to start "
            "again"
        )
    paths = [listing, *files.image_paths(options)]
    options.overwrite |= bool(earlier)
    for path in paths:
        check_destination(path, options.overwrite)
    for path in () if options.resume else earlier:
        path.unlink()

    def scans() -> Iterator[tuple[int, "Scan | InputError"]]:
        for number, scan in read_slices(options.file, **arguments):
            try:
                yield number, scan if isinstance(scan, InputError) else files.sampled(scan, options)
            except InputError as error:
                yield number, error

    workers = options.workers if options.scheduler else options.workers or 0
    where = {"scheduler": options.scheduler, "workers": workers, "progress": not options.quiet}
    table, notes = run_slices(scans(), count, options.model, settings, folder, **where)
    failed = table["status"] == "failed"
    if failed.all():
        raise InputError(f"every slice failed; slice {table.index[0]}: {table['message'].iloc[0]}")
    write_csv(table.reset_index(), listing, options.overwrite)
    files.write_images(stacked_images(table, folder), options, by_slice=True)
    print(table.drop(columns="message").to_string(), *(f"note: {note}" for note in notes), sep="\n")
    for number, message in table["message"][table["message"] != ""].items():
        print(
            f"Slice {number}{' failed, and is NaN in the image' * bool(failed[number])}: {message}"
        )
    print("Wrote", ", ".join(map(str, paths)), f"and each slice's result in {folder}")
    return int(failed.any())


def _fit_and_write(scan: "Scan", options: argparse.Namespace, title: str) -> int:
    options.out = options.out.expanduser()
    result, report = options.out / "fit.nc", options.out / "report.html"
    paths = [report, result, *files.image_paths(options)]
    repaired = options.out / "repaired-mask.npy"
    checkpoint = options.out / "checkpoint.npz" if options.method == "mcmc" else None
    _prepare_folder([*paths, repaired], checkpoint, options)

    from sparsescan.fitting import fit
    from sparsescan.results.checkpoints import remove_checkpoint
    from sparsescan.results.files import write_result

    arguments = fit_arguments(options)
    fitted = fit(
        scan, options.model, progress=not options.quiet, checkpoint=checkpoint, **arguments
    )
    # First, so that a later failure loses nothing. The checkpoint stays until all is written.
    write_result(fitted.idata, result, options.overwrite)
    files.write_images(fitted.image, options)
    fitted.report(report, title=title)
    print(fitted)
    _print_scores(fitted)
    if (mask := fitted.diagnose().repaired_mask) is not None:
        files.write_mask(mask, scan, repaired, options)
        paths.append(repaired)
        print(f"To leave out the bad samples, run again with --mask {repaired}")
    else:
        repaired.unlink(missing_ok=True)  # an earlier scan's mask must not pass for this one's
    print("Wrote", ", ".join(map(str, paths)))
    if fitted.cut_short:
        print("To finish the run, give the same command with --resume")
        return 130
    if checkpoint:
        remove_checkpoint(checkpoint)
    return 0


def _prepare_folder(
    paths: list[Path], checkpoint: Path | None, options: argparse.Namespace
) -> None:
    if checkpoint and checkpoint.exists():
        if options.overwrite and not options.resume:
            checkpoint.unlink()
        elif options.resume or not any(path.exists() for path in paths):
            print(f"Carrying on from {checkpoint}", flush=True)
            options.overwrite = True  # what the stopped run wrote, or was allowed to replace
        else:
            raise InputError(
                f"{options.out} holds an unfinished run; pass --resume to carry on, or "
                "--overwrite to start again"
            )
    elif options.resume:
        print(f"No checkpoint in {options.out} to carry on from", flush=True)
    for path in paths:
        remove_partial_files(check_destination(path, options.overwrite))


def _print_scores(fitted: "Fit") -> None:
    from sparsescan.diagnostics.report.layers import error_of

    scan = fitted.scan
    if scan.truth is not None:
        direct = error_of(scan, scan.direct_image(), scan.truth)
        print(
            f"Error against the full scan: {fitted.error():.4f} ({scan.direct_name}: {direct:.4f})"
        )


def _report(options: argparse.Namespace) -> None:
    from sparsescan.fitting import load

    fitted = load(options.file)
    path = check_destination(options.out or options.file.with_suffix(".html"), options.overwrite)
    fitted.report(path, title=options.title or options.file.name)
    print(fitted)
    print("Wrote", path)
