"""Pulseq's .seq: where and when a sequence takes its samples, through pypulseq."""

import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sparsescan.errors import InputError, import_extra
from sparsescan.io.limits import MOST_TEXT_BYTES, check_size, memory
from sparsescan.io.readers.text import decode


@dataclass(frozen=True)
class Sequence:
    """Every array but `path` has an entry for each readout."""

    path: np.ndarray  # (sample, xyz) in cycles per metre
    lengths: np.ndarray
    dwell: np.ndarray
    excitation: np.ndarray  # which one came before it, or −1
    frequency: np.ndarray  # that excitation's offset, which picks the slice
    labels: dict[str, np.ndarray]
    field_of_view: np.ndarray | None  # xyz in metres


def signature(path: Path) -> str:
    """The hash at the end of the file, which the scanner copies into its header."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 256))
        found = re.search(rb"^Hash\s+([0-9a-f]{32})", file.read(), re.MULTILINE)
    return found[1].decode() if found else ""


def read_sequence(path: Path) -> Sequence:
    pypulseq = import_extra("pypulseq", "formats", "Reading a Pulseq sequence")
    if not path.is_file():
        raise InputError("no such file")
    if path.stat().st_size > 4 * MOST_TEXT_BYTES:
        raise InputError(f"too large: the limit is {memory(4 * MOST_TEXT_BYTES)}")
    text = decode(path.read_bytes())
    if "[BLOCKS]" not in text:
        raise InputError("not a Pulseq sequence, or cut short: it has no [BLOCKS]")
    # pypulseq opens a file in the locale's encoding, and ends a section only at an empty line.
    plain = "".join(f"{line.strip()}\n" for line in text.splitlines())
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own versions, and the scanner's limits
        (copy := Path(folder, "copy.seq")).write_text(plain, encoding="ascii", errors="replace")
        try:
            sequence = pypulseq.Sequence()
            sequence.read(str(copy))
            return _describe(sequence)
        except InputError:
            raise
        except Exception as error:  # as other parsers do, it raises nearly every type there is
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(f"pypulseq cannot read it ({cause})") from error


def _describe(sequence: Any) -> Sequence:
    blocks = map(sequence.get_block, sequence.block_events)
    windows = [(int(block.adc.num_samples), block.adc.dwell) for block in blocks if block.adc]
    if not windows:
        raise InputError("it takes no samples")
    lengths, dwell = map(np.array, zip(*windows, strict=True))
    check_size("a trajectory", (lengths.sum(), 3))
    path, _, excited, _, times = sequence.calculate_kspace()
    excitation = np.searchsorted(excited, times[np.cumsum(lengths) - lengths]) - 1
    frequencies = np.append(sequence.rf_times()[1][0] if len(excited) else [], 0)
    labels = sequence.evaluate_labels(evolution="adc")
    size = np.ravel(sequence.definitions.get("FOV", ())).astype(float)
    return Sequence(
        path.T,
        lengths,
        dwell,
        excitation,
        frequencies[excitation],
        {
            name: np.broadcast_to(values, lengths.shape).astype(int)
            for name, values in labels.items()
        },
        # Files before version 1.4 often give it in millimetres.
        size / (1000 if size.max() > 1 else 1) if len(size) == 3 and size.all() else None,
    )
