"""How commands name, open and write files, and the command that describes one: info."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsescan.errors import InputError
from sparsescan.io.choices import ALL, KINDS, Choices
from sparsescan.io.files import atomic_path

if TYPE_CHECKING:
    import numpy as np

    from sparsescan.scans.base import Scan

_READ_FILES = ("mask", "sensitivities", "matrix", "sequence")


def add_commands(commands: Any) -> None:
    info = commands.add_parser("info", help="say what a scan file holds, and what was assumed")
    add_scan_arguments(info, undersample=False)
    info.set_defaults(run=_info)


def add_scan_arguments(parser: argparse.ArgumentParser, *, undersample: bool = True) -> None:
    parser.add_argument("file", type=Path, help="the scan")
    group = parser.add_argument_group("reading", "What is left out is worked out from the file.")
    sampling = group.add_mutually_exclusive_group()
    sampling.add_argument(
        "--mask", type=Path, metavar="FILE", help="what was measured: booleans, 0/1 or indices"
    )
    if undersample:
        sampling.add_argument(
            "--undersample",
            type=float,
            metavar="SHARE",
            help="keep this share of a full scan, and score the result against it",
        )
        group.add_argument(
            "--window", type=_window, metavar="A:B", help="keep frames A to B − 1 of a series"
        )
    add = group.add_argument
    add("--index-base", type=int, choices=(0, 1), help="where the mask's indices count from")
    add("--kind", choices=KINDS, help="MRI k-space, or ultrasound RF or IQ")
    add("--variable", metavar="NAME", help="the array that holds the scan")
    add("--axes", metavar="NAMES", help="its axes in order, such as ky,kx,slice,coil or line,depth")
    add("--slice", type=_index, metavar="N", help="from 0, or all (default: the middle one)")
    add(
        "--frame",
        type=_index,
        metavar="N",
        help="repetition, echo or time frame, or all for a series of them (default: 0)",
    )
    add(
        "--centred",
        action=argparse.BooleanOptionalAction,
        help="whether the centre of k-space is in the middle, or in the corners",
    )
    add("--sensitivities", type=Path, metavar="FILE", help="coil maps (default: ESPIRiT's)")
    add("--virtual-coils", type=int, metavar="N", help="compress to this many coils, for speed")
    add("--matrix", type=Path, metavar="FILE", help="the matrix that projected the RF lines")
    add("--sequence", type=Path, metavar="FILE", help="Pulseq's .seq (default: beside the data)")


def _index(text: str) -> int | str:
    try:
        return ALL if text.lower() == ALL else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or {ALL}, not {text!r}") from None


def _window(text: str) -> slice:
    try:
        first, end = (int(part) if part else None for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be like 0:64, not {text!r}") from None
    return slice(first, end)


def read_arguments(options: argparse.Namespace) -> dict[str, Any]:
    return {
        name: getattr(options, name) for name in (*vars(Choices()), *_READ_FILES, "virtual_coils")
    }


def open_scan(options: argparse.Namespace) -> "Scan":
    from sparsescan.io.reading import read

    return sampled(read(options.file, **read_arguments(options)), options)


def sampled(scan: "Scan", options: argparse.Namespace) -> "Scan":
    from sparsescan.scans.series import Series

    if options.window is not None:
        if not isinstance(scan, Series):
            raise InputError(f"--window takes frames of a series; pass --frame {ALL}")
        scan = scan[options.window]
    if options.undersample is None:
        return scan
    try:
        return scan.undersample(options.undersample, seed=options.seed)
    except InputError as error:
        raise InputError(f"{options.file}: {error}") from error


def _info(options: argparse.Namespace) -> None:
    from sparsescan.io.limits import dimensions
    from sparsescan.io.reading import count_images, read
    from sparsescan.scans.series import first_frame

    arguments = read_arguments(options)
    scan = read(options.file, **arguments)
    slices, frames = count_images(options.file, **arguments)
    numbers = "complex" if scan.data.dtype == complex else "real"
    facts = {
        "Scan": " of ".join(dict.fromkeys(type(one).__name__ for one in (scan, first_frame(scan)))),
        "Data": f"{dimensions(scan.data.shape)}, {numbers}",
        "Image": dimensions(scan.image_shape),
        "Coils": getattr(first_frame(scan), "num_coils", None),
        "Measured": f"{scan.share:.1%} of a full scan",
        "Slices": slices,
        "Frames": frames,
        "Model": f"{scan.default_model}, by default",
    }
    for label, value in facts.items():
        if value is not None:
            print(f"{label + ':':<10}{value}")
    print("Notes:", *scan.notes, *scan.problems(), sep="\n  ")


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--export",
        action="append",
        default=[],
        choices=("mat", "cfl", "nii", "nii.gz"),
        help="write the image in this format too, beside image.npy; may be repeated",
    )


def _images(options: argparse.Namespace) -> list[Path]:
    return [options.out / f"image.{ending}" for ending in dict.fromkeys(["npy", *options.export])]


def image_paths(options: argparse.Namespace) -> list[Path]:
    from sparsescan.io.export import files_written

    return [file for path in _images(options) for file in files_written(path)]


def write_images(image: "np.ndarray", options: argparse.Namespace, by_slice: bool = False) -> None:
    from sparsescan.io.export import export
    from sparsescan.io.reading import survey

    sizes = None
    if "file" in options and {*options.export} - {"mat"}:
        stack = survey(options.file, **read_arguments(options))
        sizes, by_slice = stack.voxel_size, by_slice or stack.of_planes
    axes = ",".join(("slice", "frame")[not by_slice :][: image.ndim - 2])
    for path in _images(options):
        export(image, path, overwrite=options.overwrite, voxel_size=sizes, axes=axes)


def write_mask(mask: "np.ndarray", scan: "Scan", path: Path, options: argparse.Namespace) -> None:
    """Laid out so that --mask takes it for the same file."""
    import numpy as np

    from sparsescan.io.reading import mask_as_stored
    from sparsescan.scans import KSpace
    from sparsescan.scans.series import first_frame

    if isinstance(first_frame(scan), KSpace) and mask.shape != scan.image_shape:
        mask = np.broadcast_to(mask[..., None], scan.image_shape)
    if "file" in options:
        mask = mask_as_stored(mask, options.file, **read_arguments(options))
    with atomic_path(path, overwrite=True) as temporary, temporary.open("wb") as file:
        np.save(file, mask)
