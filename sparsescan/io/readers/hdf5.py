"""HDF5 files: ISMRMRD, UFF, fastMRI's layout, or plain arrays."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from sparsescan.errors import InputError
from sparsescan.io.arrays.parts import along_axis
from sparsescan.io.raw.readouts import Readouts
from sparsescan.io.readers import ismrmrd, uff
from sparsescan.io.stored import Arrays, Stored, holds_numbers

_FASTMRI_AXES = {3: ("slice", "row", "column"), 4: ("slice", "coil", "row", "column")}
_FASTMRI_MARKS = {"ismrmrd_header", "reconstruction_esc", "reconstruction_rss", "acquisition"}


def contents(path: Path, resources: ExitStack) -> Arrays | Readouts:
    file = resources.enter_context(h5py.File(path, "r"))
    if "sparsescan_format" in file.attrs:
        raise InputError("this is a saved result, not a scan; open it with sparsescan.load")
    nodes: dict[str, Any] = {}
    file.visititems(nodes.__setitem__)
    groups = {name: node for name, node in nodes.items() if isinstance(node, h5py.Group)}
    if raw := [name for name, group in groups.items() if ismrmrd.is_dataset(group)]:
        return ismrmrd.readouts(groups, raw)
    if any(uff.class_of(group) for group in groups.values()):
        return uff.beamformed_images(groups)
    arrays = {
        name: Stored.of(node)
        for name, node in nodes.items()
        if isinstance(node, h5py.Dataset) and node.shape is not None and holds_numbers(node.dtype)
    }
    if "kspace" in arrays:
        arrays["kspace"] = _as_fastmri(arrays["kspace"], {*file, *file.attrs})
    return arrays


def _as_fastmri(kspace: Stored, names: set[str]) -> Stored:
    if len(kspace.shape) > 3 and kspace.shape[-1] == 2 and kspace.is_real():  # as PyTorch has it
        kspace = along_axis(kspace, len(kspace.shape) - 1)
    # Without a mark of fastMRI, the first of three axes may as well be the coils.
    if len(kspace.shape) == 4 or (len(kspace.shape) == 3 and names & _FASTMRI_MARKS):
        note = "Read in fastMRI's layout: the columns are the readouts, with their oversampling."
        return replace(
            kspace, axes=_FASTMRI_AXES[len(kspace.shape)], notes=(*kspace.notes, note), phase_axis=1
        )
    return kspace
