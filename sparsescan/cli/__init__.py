"""The command line. Commands import the heavy libraries only once they run."""

import argparse
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from sparsescan._interrupts import guarded
from sparsescan._version import __version__
from sparsescan.cli import files, reconstruct, studies
from sparsescan.cli.cache import use_compilation_cache
from sparsescan.errors import InputError, ReliabilityWarning

_BAD_INPUT = 2
_SIGNALLED = 128  # plus the signal's number, as a shell reports it


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sparsescan",
        description="Bayesian reconstruction of undersampled MRI and ultrasound.",
    )
    parser.add_argument("--version", action="version", version=f"sparsescan {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (reconstruct, files, studies):
        module.add_commands(commands)
    parser.set_defaults(cache=False)
    for name in ("demo", "reconstruct", "compare", "study"):
        commands.choices[name].add_argument(
            "--no-cache", dest="cache", action="store_false", help="keep no compiled code on disk"
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    with guarded(signal.SIGINT, signal.SIGTERM) as guard:
        code = _run(arguments)
    return _SIGNALLED + guard.received if guard.received and code != _BAD_INPUT else code


def _run(arguments: Sequence[str] | None) -> int:
    try:
        options = _parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)  # commands print the verdict
            if options.cache:
                use_compilation_cache()
            return int(options.run(options) or 0)
    except (InputError, ImportError, OSError) as error:
        print("sparsescan: error:", " ".join(str(error).split()), file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("sparsescan: interrupted", file=sys.stderr)
        return _SIGNALLED + signal.SIGINT
