"""How commands name, open and write files."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsescan.io.files import atomic_path

if TYPE_CHECKING:
    import numpy as np

    from sparsescan.scans.base import Scan


def add_commands(commands: Any) -> None:
    """No command is about files alone."""


def add_scan_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="the scan")
    sampling = parser.add_mutually_exclusive_group()
    sampling.add_argument("--mask", type=Path, metavar="FILE", help="which samples were measured")
    sampling.add_argument(
        "--undersample",
        type=float,
        metavar="SHARE",
        help="keep this share of a full scan, and score the result against it",
    )


def open_scan(options: argparse.Namespace) -> "Scan":
    from sparsescan.io.reading import read, read_array

    scan: Any = read(options.file)
    if options.mask is not None:
        return replace(scan, mask=read_array(options.mask))
    if options.undersample is not None:
        return scan.undersample(options.undersample, seed=options.seed)
    return scan


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    """Images are always written as .npy."""


def image_paths(options: argparse.Namespace) -> list[Path]:
    return [options.out / "image.npy"]


def write_images(image: "np.ndarray", options: argparse.Namespace) -> None:
    import numpy as np

    for path in image_paths(options):
        with atomic_path(path, options.overwrite) as temporary:
            np.save(temporary, image)
