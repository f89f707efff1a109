"""Writers of the scan formats, which share no code with the readers."""

import ctypes
import struct

import h5py
import numpy as np
import pytest
import scipy.io


def write_npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


def write_npz(path, values=None, **others):
    with path.open("wb") as file:
        np.savez_compressed(file, **({} if values is None else {"values": values}), **others)


def write_mat(path, values=None, **others):
    with path.open("wb") as file:
        named = {} if values is None else {"values": values}
        scipy.io.savemat(file, named | others, do_compression=True)


def write_mat73(path, values=None, **others):
    """As MATLAB's save -v7.3: axes backwards, (real, imag) pairs, and structs as groups."""

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for field, item in value.items():
                put(inner, field, item)
            return
        value = np.atleast_2d(value).T
        kind = "logical" if value.dtype == bool else "double"
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        group[name] = value.astype(np.uint8) if kind == "logical" else value
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in (({} if values is None else {"values": values}) | others).items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_h5(path, values, name="values", **others):
    with h5py.File(path, "w") as file:
        file.update({name: values} | others)


def write_cfl(path, values):
    """`values` have BART's own axes."""
    ending = ".HDR" if path.suffix.isupper() else ".hdr"
    path.with_suffix(ending).write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
    path.write_bytes(values.astype(np.complex64).tobytes(order="F"))


def write_mha(path, values, **tags):
    """`values` have depth first, which MetaImage stores fastest."""
    metaimageio = pytest.importorskip("metaimageio")
    metaimageio.write(path, values.T, **tags)


def write_uff(path, values):
    """`values` are (depth, line) or (depth, line, frame)."""
    uff = pytest.importorskip("pyuff_ustb")
    depth, lines = values.shape[:2]
    scan = uff.LinearScan(x_axis=np.arange(lines) * 1e-4, z_axis=np.arange(depth) * 1e-5)
    pixels = values.swapaxes(0, 1).reshape(depth * lines, 1, 1, -1)
    uff.BeamformedData(scan=scan, data=pixels).write(str(path), "b_data")


def oversampled(kspace):
    """K-space of the same image in a field of view twice as wide."""
    columns = kspace.shape[-1]
    profile = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(kspace, -1), norm="ortho"), -1)
    wide = np.zeros((*kspace.shape[:-1], 2 * columns), complex)
    wide[..., columns - columns // 2 :][..., :columns] = profile
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(wide, -1), norm="ortho"), -1)


def sampled(images, path):
    """The exact k-space of (coil, row, column) images at (..., 2) points: (ky, kx) per pixel."""
    down, across = (
        np.exp(-2j * np.pi * np.outer(path[..., axis], np.arange(size) - size // 2))
        for axis, size in enumerate(images.shape[1:])
    )
    values = np.sum((down @ images) * across, axis=-1) / np.sqrt(images[0].size)
    return values.reshape(-1, *path.shape[:-1])


def spokes(count, samples):
    angles = np.pi * np.arange(count) / count
    return (
        np.stack([np.sin(angles), np.cos(angles)], -1)[:, None]
        * np.linspace(-0.5, 0.5, samples, endpoint=False)[:, None]
    )


def lines_of(kspace, rows=None, **fields):
    """One readout for each row of (coil, ky, kx) k-space."""
    rows = range(kspace.shape[1]) if rows is None else rows
    return [{"data": kspace[:, row], "kspace_encode_step_1": row} | fields for row in rows]


def encoding(shape, *, oversampling=1, centre=None, path_name="cartesian", more="", pixel=5):
    """One encoding of an ISMRMRD header. `shape` is ([kz,] ky, kx), and `pixel` is in mm."""
    z, y, x = (1, *shape)[-3:]

    def space(name, width):
        return (
            f"<{name}><matrixSize><x>{width}</x><y>{y}</y><z>{z}</z></matrixSize><fieldOfView_mm>"
            f"<x>{pixel * width}</x><y>{pixel * y}</y><z>5</z></fieldOfView_mm></{name}>"
        )

    centre = y // 2 if centre is None else centre
    return (
        f"<encoding>{space('encodedSpace', x * oversampling)}{space('reconSpace', x)}"
        f"<encodingLimits><kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1>"
        f"</encodingLimits><trajectory>{path_name}</trajectory>{more}</encoding>"
    )


def write_ismrmrd(path, readouts, shape, *, after="", **settings):
    """A readout is a dict of data, traj, flags and header fields. `after` follows the encoding."""
    ismrmrd = pytest.importorskip("ismrmrd")
    path.unlink(missing_ok=True)
    records = np.zeros(len(readouts), ismrmrd.hdf5.acquisition_dtype)
    for record, readout in zip(records, map(dict, readouts), strict=True):
        data = np.ascontiguousarray(readout.pop("data"), np.complex64)
        traj = np.asarray(readout.pop("traj", np.zeros((0, 0))), np.float32)
        head = record["head"]
        head["active_channels"], head["number_of_samples"] = data.shape
        head["center_sample"], head["trajectory_dimensions"] = data.shape[1] // 2, traj.shape[1]
        flags = readout.pop("flags", ())
        head["flags"] = sum(1 << (getattr(ismrmrd, f"ACQ_IS_{flag}") - 1) for flag in flags)
        for name, value in readout.items():
            (head if name in head.dtype.names else head["idx"])[name] = value
        record["data"], record["traj"] = data.view(np.float32).ravel(), traj.ravel()
    with ismrmrd.Dataset(str(path)) as dataset:
        dataset.write_xml_header(
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
            f"{encoding(shape, **settings)}{after}</ismrmrdHeader>"
        )
    with h5py.File(path, "a") as file:
        file["dataset/data"] = records


def twix_measurement(readouts, shape, *, dwell_ns=5000, old=False, settings="", meas=""):
    """Bytes of one measurement. A readout is a dict of data, flags, counters and header fields."""
    mdh = pytest.importorskip("twixtools.mdh_def")
    protocol = (
        (
            "### ASCCONV BEGIN ###\n"
            f"sKSpace.lBaseResolution = {shape[1]}\nsKSpace.lPhaseEncodingLines = {shape[0]}\n"
            f"sRXSPEC.alDwellTime[0] = {dwell_ns}\n{settings}\n### ASCCONV END ###\n"
        )
        .encode()
        .ljust(10_240)
    )
    buffer = b"MeasYaps\0" + struct.pack("<I", len(protocol)) + protocol
    buffer += b"Meas\0" + struct.pack("<I", 1024) + meas.encode().ljust(1024)
    parts = [struct.pack("<II", len(buffer) + 8, 2), buffer]
    end = {"data": np.zeros((1, 16)), "flags": ["ACQEND"]}
    for readout in map(dict, [*readouts, end]):
        data = readout.pop("data").astype(np.complex64)
        head = mdh.VB17_header() if old else mdh.Scan_header()
        head.UsedChannels, head.SamplesInScan = data.shape
        head.CenterCol, head.CenterLin = data.shape[1] // 2, shape[0] // 2
        head.Counter.Lin = readout.pop("kspace_encode_step_1", 0)
        for flag in readout.pop("flags", ()):
            mdh.add_flag(head, flag)
        head.CutOff.Pre, head.CutOff.Post = readout.pop("CutOff", (0, 0))
        for name, value in readout.items():
            setattr(head if hasattr(head, name) else head.Counter, name, value)
        before_coil = bytes(head) if old else bytes(ctypes.sizeof(mdh.Channel_header))
        parts += [b"" if old else bytes(head), *(before_coil + coil.tobytes() for coil in data)]
    return b"".join(parts)


def write_twix(path, *measurements):
    """A file of software VD or later, which begins with a table of its measurements."""
    table, offset = struct.pack("<II", 0, len(measurements)), 10_240
    for measurement in measurements:
        table += struct.pack("<IIQQ128x", 1, 1, offset, len(measurement))
        offset += len(measurement)
    path.write_bytes(table.ljust(10_240, b"\0") + b"".join(measurements))
