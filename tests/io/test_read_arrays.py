"""Files that hold plain arrays: the same scan from every format, and what is worked out."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scan_files import (
    write_cfl,
    write_h5,
    write_mat,
    write_mat73,
    write_mha,
    write_npy,
    write_npz,
    write_uff,
)

import sparsescan as ss
from sparsescan.io.formats import open_file
from sparsescan.io.reading import count_images
from sparsescan.linalg.fourier import to_image

COILS = ss.scans.simulate_head(32, coils=3).data[:, :, 4:28].astype(np.complex64)
KSPACE = COILS[0]
ROWS = ss.scans.variable_density_rows(32, 0.5)
RF = ss.scans.simulate_vessel(96, 40, scatterers=2000).data.astype(np.float32)
IQ = scipy.signal.hilbert(RF, axis=0).astype(np.complex64)
WRITERS = {
    "npy": (".npy", write_npy),
    "npz": (".npz", write_npz),
    "mat": (".mat", write_mat),
    "mat73": (".mat", write_mat73),
    "h5": (".h5", write_h5),
    "cfl": (".cfl", write_cfl),
}
FORMS = {
    "single": lambda values: values,
    "double": lambda values: values.astype(np.result_type(values, float)),
    "big-endian": lambda values: values.astype(values.dtype.newbyteorder(">")),
    "fortran": np.asfortranarray,
    "spare axes": lambda values: values[None, ..., None],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_and_form_gives_the_same_scan(tmp_path, name, form):
    ending, write = WRITERS[name]
    path = tmp_path / f"tête à tête{ending.upper() if form == 'double' else ending}"
    for values, scan_type in (
        (KSPACE * ROWS[:, None], ss.KSpace),
        (COILS * ROWS[:, None], ss.KSpace),
        (RF, ss.RFSamples),
        (IQ, ss.RFSamples),
    ):
        stored = FORMS[form](values)
        if name == "cfl" and values.ndim == 3:
            stored = np.moveaxis(FORMS["single"](values), 0, -1)[:, :, None]
        write(path, stored)
        scan = ss.read(path)
        assert type(scan) is scan_type
        assert np.iscomplexobj(scan.data) == np.iscomplexobj(values)
        assert_array_equal(scan.data, values)
        assert_array_equal(scan.mask, ROWS if scan_type is ss.KSpace else True)


@pytest.mark.parametrize("write", [write_mat, write_mat73])
def test_matlab_structs_with_a_mask_and_maps(tmp_path, write):
    maps = np.moveaxis(to_image(COILS), 0, -1)
    data = np.moveaxis(np.where(ROWS[:, None], COILS, np.nan), 0, -1)
    write(tmp_path / "s.mat", scan={"raw": data, "mask": ROWS, "sens": maps}, tr=0.5)
    scan = ss.read(tmp_path / "s.mat")
    assert_array_equal(scan.data, COILS * ROWS[:, None])
    assert_array_equal(scan.sensitivities, to_image(COILS))
    assert "'scan.raw'" in " ".join(scan.notes)


def test_matlab_cells_and_sparse_masks(tmp_path):
    cells = np.empty(2, object)
    cells[:] = [KSPACE, 2 * KSPACE]
    points = ss.scans.variable_density_points(KSPACE.shape, 0.5)
    write_mat(tmp_path / "c.mat", c=cells, mask=scipy.sparse.csc_array(points * 1.0), who="me")
    with pytest.raises(ValueError, match=r"c\{1\} \(32×24\), c\{2\}.*--variable"):
        ss.read(tmp_path / "c.mat")
    assert_array_equal(ss.read(tmp_path / "c.mat", variable="c{2}").data, 2 * KSPACE * points)

    write_mat73(tmp_path / "d.mat", **{"#refs#": {"a": KSPACE}})
    sparse = scipy.sparse.csc_array(points * 1.0)
    with h5py.File(tmp_path / "d.mat", "a") as file:
        file["c"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
        group = file.create_group("mask")
        group.update({"data": sparse.data, "ir": sparse.indices, "jc": sparse.indptr})
        group.attrs["MATLAB_sparse"] = 32
    assert_array_equal(ss.read(tmp_path / "d.mat").data, KSPACE * points)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("coils", [2, 40])
def test_the_coil_axis_is_found_even_when_it_is_longest(saved, axis, coils):
    data = ss.scans.simulate_head(32, coils=coils).data
    assert_array_equal(ss.read(saved(np.moveaxis(data, 0, axis))).data, data)


def test_compressed_coils_are_not_taken_for_uncentred_kspace(saved):
    data = ss.scans.simulate_head(32, coils=8).data * 0.3 ** np.arange(8)[:, None, None]
    assert_array_equal(ss.read(saved(data)).data, data)


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize("size", [31, 32])
def test_uncentred_kspace_is_centred_with_its_mask(saved, axes, size):
    scan = ss.scans.simulate_head(size).undersample(0.5)
    found = ss.read(saved(np.fft.ifftshift(scan.data, axes)))
    assert_array_equal(found.data, scan.data)
    assert_array_equal(found.mask, scan.mask)
    assert "moved its centre" in " ".join(found.notes)


def test_centred_overrules_the_peak(saved):
    path = saved(np.roll(KSPACE, 8, axis=0))
    with pytest.raises(ValueError, match="--kind kspace"):
        ss.read(path)
    with pytest.raises(ValueError, match=r"peaks at \(24, 12\).*--centred"):
        ss.read(path, kind="kspace")
    assert_array_equal(ss.read(path, kind="kspace", centred=True).data, np.load(path))
    moved = ss.read(path, kind="kspace", centred=False)
    assert_array_equal(moved.data, np.fft.fftshift(np.load(path)))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (to_image(KSPACE), "like an MR image.*--kind"),
        (np.abs(KSPACE), "real.*peak like k-space.*--kind"),
        (np.fft.ifft(KSPACE, axis=0), "could be k-space or ultrasound.*--kind"),
        (np.stack([COILS, COILS]), "--axes"),
        (np.stack([KSPACE * ROWS[:, None], KSPACE]), "gaps differ.*--axes"),
        (np.ones((8, 8), bool), "like a mask"),
        (np.zeros((8, 8)), "no signal"),
        (KSPACE[0], "two axes"),
        (np.where(np.arange(32)[:, None] == 3, np.nan, KSPACE), r"NaN.*\(3, 0\).*--mask"),
    ],
)
def test_doubtful_arrays_are_refused_with_the_way_out(saved, values, cause):
    with pytest.raises(ValueError, match=rf"scan\.npy: .*{cause}"):
        ss.read(saved(values))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_nothing_inferred_depends_on_the_units(saved, scale):
    scan = ss.read(saved(KSPACE * ROWS[:, None] * np.float32(scale)))
    assert_array_equal(scan.mask, ROWS)
    assert type(ss.read(saved(IQ * np.float32(scale)))) is ss.RFSamples


def test_iq_that_fades_with_depth_is_not_kspace(saved):
    fading = IQ * np.exp(-np.arange(96) / 10)[:, None]
    assert type(ss.read(saved(fading))) is ss.RFSamples


@given(order=st.permutations(range(5)), slice_index=st.integers(0, 3), frame=st.integers(0, 1))
def test_named_axes_in_any_order(tmp_path_factory, order, slice_index, frame):
    stack = np.arange(1, 9).reshape(4, 2, 1, 1, 1) * COILS
    axes = ",".join(np.array(["slice", "frame", "coil", "ky", "kx"])[order])
    path = tmp_path_factory.mktemp("stack") / "stack.mat"
    write_mat73(path, stack.transpose(order))
    scan = ss.read(path, axes=axes, slice=slice_index, frame=frame)
    assert_array_equal(scan.data, stack[slice_index, frame])
    assert count_images(path, axes=axes) == (4, 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"axes": "ky,kx"}, "does not fit an array of 3×32×24"),
        ({"axes": "coil,y,x"}, "names 'y'"),
        ({"axes": "coil,depth,line"}, "must name ky and kx"),
        ({"axes": "coil,ky,ky"}, "must name ky and kx"),
        ({"slice": 1}, "no slice 1: the file has 1"),
        ({"frame": -1}, "frame must be a whole number"),
        ({"kind": "mri"}, "kind must be"),
        ({"variable": "x"}, "no variable 'x'"),
        ({"virtual_coils": 4}, "the scan has 3"),
        ({"kind": "rf", "virtual_coils": 1}, "for Cartesian k-space"),
        ({"kind": "rf", "centred": True}, "for k-space"),
        ({"sensitivities": np.ones((2, 32, 24))}, "needs one set of 3×32×24"),
    ],
)
def test_options_that_do_not_fit(saved, options, cause):
    with pytest.raises(ValueError, match=cause):
        ss.read(saved(COILS), **options)


def test_maps_from_a_file_and_compression(saved, tmp_path):
    maps = to_image(COILS).astype(np.complex64)
    write_cfl(tmp_path / "maps.cfl", np.moveaxis(maps, 0, -1)[:, :, None])
    scan = ss.read(saved(COILS), sensitivities=tmp_path / "maps.cfl", virtual_coils=2)
    assert_array_equal(scan.sensitivities, maps)
    assert scan.virtual_coils == 2


def test_echo_times_mark_an_axis_of_frames(tmp_path):
    write_npz(tmp_path / "e.npz", kspace=COILS, te_s=[0.1, 0.2, 0.3])
    assert_array_equal(ss.read(tmp_path / "e.npz", frame=2).data, COILS[2])
    assert ss.read(tmp_path / "e.npz", axes="coil,ky,kx").num_coils == 3


def test_rf_stored_line_by_line(saved):
    path = saved(RF.T)
    assert "--axes line,depth" in ss.read(path).notes[-1]
    mask = ss.scans.uniform_samples(RF.shape, 0.5)
    assert_array_equal(ss.read(path, axes="line,depth", mask=mask.T).data, RF * mask)


@pytest.mark.parametrize("coils", [COILS, KSPACE])
def test_fastmri_padding_is_unmeasured(tmp_path, coils):
    columns = ss.scans.variable_density_rows(24, 0.6)
    columns[[0, -1]] = True
    measured = columns & (np.abs(np.arange(24) - 11.5) < 9)
    stack = np.stack([factor * coils * measured for factor in (1, 2, 4)])
    for others in ({"mask": columns}, {"reconstruction_rss": np.ones((3, 8, 8))}):
        write_h5(tmp_path / "knee.h5", stack, "kspace", ismrmrd_header="<xml/>", **others)
        scan = ss.read(tmp_path / "knee.h5")
        assert_array_equal(scan.data, stack[1])
        assert_array_equal(scan.mask, np.broadcast_to(measured, (32, 24)))
    assert count_images(tmp_path / "knee.h5") == (3, 1)


def test_projections_with_their_matrix(tmp_path):
    matrix = ss.scans.projection_matrix(96, 0.4)
    write_mat(tmp_path / "both.mat", y=matrix @ RF, matrix=matrix)
    write_npy(tmp_path / "y.npy", matrix @ RF[:, 0])
    write_npy(tmp_path / "phi.npy", matrix)
    assert_array_equal(ss.read(tmp_path / "both.mat").data, matrix @ RF)
    line = ss.read(tmp_path / "y.npy", matrix=tmp_path / "phi.npy")
    assert_array_equal(line.matrix, matrix)
    assert line.image_shape == (96, 1)
    with pytest.raises(ValueError, match="takes no mask"):
        ss.read(tmp_path / "both.mat", mask=[0, 1])


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("ending", [".mha", ".mhd"])
def test_metaimage_frames(tmp_path, ending, compressed):
    frames = np.round(np.stack([RF, -RF], axis=-1) * 100).astype(np.int16)
    write_mha(tmp_path / f"rf{ending}", frames, CompressedData=compressed)
    scan = ss.read(tmp_path / f"rf{ending}", frame=1)
    assert_array_equal(scan.data, frames[..., 1])
    assert scan.mask.all()


@pytest.mark.parametrize(
    ("tags", "size", "stored"),
    [
        ("ElementNumberOfChannels = 2", "96 40", np.stack([IQ.real, IQ.imag]).T),
        ("UltrasoundImageType = RF_IQ_LINE", "192 40", np.stack([IQ.real, IQ.imag]).T),
        ("UltrasoundImageType = RF_I_LINE_Q_LINE", "96 80", np.stack([IQ.real, IQ.imag], 1).T),
        (
            "ElementNumberOfChannels = 2\nUltrasoundImageOrientation = MF",
            "40 96",
            np.stack([IQ.real, IQ.imag], -1),
        ),
    ],
)
def test_big_endian_metaimage_iq(tmp_path, tags, size, stored):
    header = (
        f"NDims = 2\nTransformMatrix = 1 0 0 1\nDimSize = {size}\n{tags}\nElementType = MET_FLOAT\n"
        "BinaryDataByteOrderMSB = True\nElementDataFile = LOCAL\n"
    )
    (tmp_path / "iq.MHA").write_bytes(header.encode() + stored.astype(">f4").tobytes())
    assert_array_equal(ss.read(tmp_path / "iq.MHA").data, IQ)


@pytest.mark.parametrize("values", [RF, IQ])
def test_uff_from_python_and_from_matlab(tmp_path, values):
    path = tmp_path / "scan.uff"
    write_uff(path, np.stack([values, 2 * values], axis=-1))
    assert_array_equal(ss.read(path, frame=1).data, 2 * values)
    with h5py.File(path, "a") as file:
        parts = ["data/real", "data/imag"] if np.iscomplexobj(values) else ["data"]
        for name in parts:
            backwards = file["b_data"].pop(name)[()].T
            file["b_data"][name] = np.concatenate([backwards, backwards], axis=1)
    scan = ss.read(path, frame=1)
    assert_array_equal(scan.data, 4 * values)
    assert "2 waves" in " ".join(scan.notes)


@pytest.mark.skipif(not shutil.which("bart"), reason="bart is not installed")
@pytest.mark.parametrize(("phantom", "bits"), [("-s 4 -x 32", 3), ("-3 -s 2 -x 16", 7)])
def test_files_written_by_bart_give_its_image(tmp_path, phantom, bits):
    for command in (f"phantom -k {phantom} k", f"fft -i -u {bits} k coils", "rss 8 coils image"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True)
    scan = ss.read(tmp_path / "k", slice=5 if bits == 7 else None)
    expected = np.fromfile(tmp_path / "image.cfl", np.complex64).real
    expected = expected.reshape(*scan.image_shape, -1, order="F")[..., 5 if bits == 7 else 0]
    assert_allclose(scan.direct_image(), expected, atol=1e-5 * expected.max())


def test_real_ultrasound_agrees_between_formats(data_folder):
    folder = data_folder / "ultrasound"
    mouse = np.load(folder / "itk_mouse_liver.npy")
    for path, expected in (
        (folder / "itk_MouseLiverRF.mha", mouse),
        (folder / "itk_EyeRoundOverChuck_5.0MHz_20V.mha", np.load(folder / "itk_beef_5mhz.npy")),
        (data_folder / "formats/pyuff_ustb_beamformed_mouse_crop.uff", mouse[300:556, 48:80]),
    ):
        scan = ss.read(path)
        assert_array_equal(scan.data, expected)
        assert scan.mask.all()


def test_real_ultrasound_as_iq_and_undersampled(data_folder, saved):
    for path in sorted((data_folder / "ultrasound").glob("*.npy")):
        rf = np.load(path)
        mask = ss.scans.skipped_lines(rf.shape, 0.3)
        assert_array_equal(ss.read(saved(rf * mask)).mask, mask & (rf != 0))
        for kept in (True, mask):
            assert type(ss.read(saved(scipy.signal.hilbert(rf, axis=0) * kept))) is ss.RFSamples


def test_real_mri(data_folder):
    brain = ss.read(data_folder / "mri/brain_sag_se_t1_1coil_256.mat")
    assert brain.undersample(0.43).mask.sum() == 110
    coils = ss.read(data_folder / "mri/brain_8coil_poisson_R8_230x180.npy")
    assert (coils.num_coils, coils.mask.sum()) == (8, 5148)
    assert count_images(data_folder / "mri/phantom_gre_3echo_1coil_256.npz") == (1, 3)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_values_written_by_matlab(data_folder, version):
    with open_file(data_folder / f"formats/matlab_v{version}_complex.mat") as arrays:
        values = arrays["imaginary"].load()
    assert_array_equal(values, [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]])


def test_a_struct_and_a_big_endian_matrix_written_by_matlab(data_folder):
    with open_file(data_folder / "formats/scipy_teststruct_7.4_GLNX86.mat") as arrays:
        values = arrays["teststruct.complexfield"].load()
    assert_allclose(values, (1 + 1j) * np.array([[np.sqrt(2), np.e, np.pi]]))
    matrix = ss.read(data_folder / "formats/scipy_testmatrix_6.1_SOL2.mat").data
    assert_array_equal(matrix, [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]])
