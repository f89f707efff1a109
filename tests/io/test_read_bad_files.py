"""Files that are damaged, mislabelled, pickled or too large."""

import pickle
import struct
import sys
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scan_files as files

import sparsescan as ss

KSPACE = ss.scans.simulate_head(16).data.astype(np.complex64)
RF = ss.scans.simulate_vessel(32, 8).data
LINES = files.lines_of(KSPACE[None])
HUGE = (100_000, 100_000)
WRITERS = {
    "a.npy": lambda path: files.write_npy(path, KSPACE),
    "a.npz": lambda path: files.write_npz(path, KSPACE),
    "a.mat": lambda path: files.write_mat(path, KSPACE),
    "hdf.mat": lambda path: files.write_mat73(path, KSPACE),
    "a.cfl": lambda path: files.write_cfl(path, KSPACE),
    "a.h5": lambda path: files.write_ismrmrd(path, LINES, (16, 16)),
    "a.dat": lambda path: files.write_twix(path, files.twix_measurement(LINES, (16, 8))),
    "old.dat": lambda path: path.write_bytes(files.twix_measurement(LINES, (16, 8), old=True)),
    "a.uff": lambda path: files.write_uff(path, RF),
    "a.mha": lambda path: files.write_mha(path, RF),
    "packed.mha": lambda path: files.write_mha(path, RF, CompressedData=True),
}


def refusal(path):
    with pytest.raises(ss.InputError) as caught:
        ss.read(path)
    message = str(caught.value)
    assert message.startswith(f"{path}: ") and "\n" not in message
    return message.removeprefix(f"{path}: ")


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_anywhere(tmp_path, capfd, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole = path.read_bytes()
    assert ss.read(path).share == 1
    for length in np.linspace(1, len(whole) - 250, 12).astype(int):
        path.write_bytes(whole[:length])
        assert "cut short" in refusal(path)
    path.write_bytes(b"")
    assert refusal(path) == "the file is empty"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("ending", [".npy", ".npz", ".mat", ".h5", ".mha", ".dat", ".cfl", ".bin"])
def test_the_wrong_content_for_the_ending(tmp_path, ending):
    path = tmp_path / f"scan{ending}"
    (files.write_mat if ending == ".npy" else files.write_npy)(path, KSPACE)
    assert refusal(path).endswith(".mat" if ending == ".npy" else ".npy")
    path.write_bytes(np.random.default_rng(0).bytes(20_000))
    assert refusal(path).startswith(("not a", "unknown file format", "BART data need"))


def test_things_that_are_not_scan_files(tmp_path):
    assert refusal(tmp_path / "absent.npy") == "no such file"
    assert "folder" in refusal(tmp_path)
    (tmp_path / "lfs.mat").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert "Git LFS pointer" in refusal(tmp_path / "lfs.mat")
    files.write_cfl(tmp_path / "a.cfl", KSPACE)
    (tmp_path / "a.hdr").write_text("# Dimensions\n16 8\n")
    assert "other data" in refusal(tmp_path / "a.cfl")
    with h5py.File(tmp_path / "channels.uff", "w") as file:
        file.create_group("channel_data").attrs["class"] = "uff.channel_data"
    assert "no beamformed data" in refusal(tmp_path / "channels.uff")
    with h5py.File(tmp_path / "fit.h5", "w") as file:
        file.attrs["sparsescan_format"] = 1
    assert "saved result" in refusal(tmp_path / "fit.h5")
    with pytest.raises(ValueError, match="path of a file, not a ndarray"):
        ss.read(KSPACE)


def test_nothing_is_unpickled(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    objects = np.array([[Touch()] * 2] * 2)
    files.write_npy(tmp_path / "a.npy", objects)
    files.write_npz(tmp_path / "a.npz", objects)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "a.npz", "b.npy"):
        assert "pickle" in refusal(tmp_path / name)
    files.write_npz(tmp_path / "mixed.npz", KSPACE, settings=objects)
    np.testing.assert_array_equal(ss.read(tmp_path / "mixed.npz").data, KSPACE)
    assert not (tmp_path / "unpickled").exists()


def write_huge(path):
    """A small file whose header promises an array of HUGE."""
    header = {"descr": "<c8", "fortran_order": False, "shape": HUGE}
    if path.suffix == ".npy":
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
    elif path.suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive, archive.open("k.npy", "w") as file:
            np.lib.format.write_array_header_1_0(file, header)
    elif path.suffix == ".mat":
        files.write_mat(path, KSPACE)
        start, body = path.read_bytes()[:128], zlib.decompress(path.read_bytes()[136:])
        body = zlib.compress(body.replace(struct.pack("<2i", 16, 16), struct.pack("<2i", *HUGE)))
        path.write_bytes(start + struct.pack("<2I", 15, len(body)) + body)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("kspace", (2, 1, *HUGE), np.complex64, chunks=True)
    elif path.suffix == ".cfl":
        path.write_bytes(bytes(8))
        path.with_suffix(".hdr").write_text("# Dimensions\n100000 100000\n")
    else:
        path.write_text(
            "NDims = 2\nDimSize = 100000 100000\nElementType = MET_SHORT\nCompressedData = True\n"
            "ElementDataFile = LOCAL\n"
        )


@pytest.mark.parametrize("ending", [".npy", ".npz", ".mat", ".h5", ".cfl", ".mha"])
def test_too_large_is_refused_from_the_header(tmp_path, ending):
    path = tmp_path / f"huge{ending}"
    write_huge(path)
    message = refusal(path)
    assert message.startswith("too large") and "160 GB" in message and "limit" in message
    tracemalloc.start()
    refusal(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_one_slice_of_a_stack_beyond_the_limit(tmp_path):
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        shape = (10**7, 1, 16, 16)
        file.create_dataset("kspace", shape, np.complex64, chunks=(1, *shape[1:]))[7] = KSPACE
    np.testing.assert_array_equal(ss.read(tmp_path / "stack.h5", slice=7).data, KSPACE)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.dat").write_bytes(bytes(64))
    monkeypatch.setitem(sys.modules, "twixtools", None)
    with pytest.raises(ImportError, match=r"sparsescan\[formats\]"):
        ss.read(tmp_path / "a.dat")
