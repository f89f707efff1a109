import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scan_files import lines_of, oversampled, write_ismrmrd

import sparsescan as ss
from sparsescan import cli
from sparsescan.cli import files
from sparsescan.io.export import files_written

COILS = ss.scans.simulate_head(16, coils=3).data[..., 2:14].astype(np.complex64)
IMAGE = COILS[0]


@pytest.mark.parametrize("name", ["a.npy", "à b.NPY", "a.mat", "a.MAT", "a.cfl", "a.CFL"])
@pytest.mark.parametrize("values", [IMAGE, COILS])
def test_what_is_written_is_read_back(tmp_path, name, values):
    ss.export(values, tmp_path / name)
    assert set(tmp_path.iterdir()) == set(files_written(tmp_path / name))
    assert_array_equal(ss.read(tmp_path / name).data, values)


def test_the_matlab_variable_is_called_image(tmp_path):
    ss.export(IMAGE.real, tmp_path / "a.mat")
    assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["image"], IMAGE.real)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_holds_a_magnitude_or_signed_rf(tmp_path, name):
    nibabel = pytest.importorskip("nibabel")
    for values, expected in ((IMAGE, np.abs(IMAGE)), (IMAGE.real, IMAGE.real)):
        ss.export(values, tmp_path / name, overwrite=True)
        assert_array_equal(nibabel.load(tmp_path / name, mmap=False).get_fdata(), expected)


def test_nifti_axes_and_voxel_sizes(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    ss.export(COILS, tmp_path / "a.nii")
    nifti = nibabel.load(tmp_path / "a.nii", mmap=False)
    assert_array_equal(nifti.get_fdata()[..., 1], np.abs(COILS[1]))
    assert (nifti.header.get_zooms(), nifti.header.get_xyzt_units()[0]) == ((1, 1, 1), "unknown")
    ss.export(IMAGE, tmp_path / "b.nii", voxel_size=(2, 0.5))
    header = nibabel.load(tmp_path / "b.nii").header
    assert (header.get_data_shape(), header.get_zooms()) == ((16, 12), (2, 0.5))
    assert header.get_xyzt_units()[0] == "mm"
    with pytest.raises(ValueError, match="voxel_size must be"):
        ss.export(IMAGE, tmp_path / "c.nii", voxel_size=(2, 0))


def test_the_command_gives_nifti_a_raw_file_s_voxel_size(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    write_ismrmrd(
        tmp_path / "a.h5", lines_of(oversampled(COILS)), (16, 12), oversampling=2, pixel=3
    )
    words = ["reconstruct", str(tmp_path / "a.h5"), "--export", "nii", "--out", str(tmp_path)]
    files.write_images(IMAGE, cli._parser().parse_args(words))
    assert nibabel.load(tmp_path / "image.nii").header["pixdim"][1:4].tolist() == [3, 3, 5]


@pytest.mark.skipif(not shutil.which("bart"), reason="bart is not installed")
def test_bart_finds_the_coils_on_its_axis_3(tmp_path):
    ss.export(COILS, tmp_path / "coils.cfl")
    subprocess.run(["bart", "rss", "8", "coils", "sum"], cwd=tmp_path, check=True)
    combined = np.fromfile(tmp_path / "sum.cfl", np.complex64).reshape(16, 12, order="F")
    assert_allclose(combined, np.linalg.norm(COILS, axis=0), rtol=1e-5)


def test_neither_file_of_a_pair_is_replaced_unless_asked(tmp_path):
    (tmp_path / "a.hdr").write_text("mine")
    with pytest.raises(ValueError, match="exists already"):
        ss.export(IMAGE, tmp_path / "a.cfl")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    ss.export(IMAGE, tmp_path / "a.cfl", overwrite=True)
    assert_array_equal(ss.read(tmp_path / "a.hdr").data, IMAGE)


def test_bad_requests_write_nothing(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="must end in"):
        ss.export(IMAGE, tmp_path / "a.png")
    with pytest.raises(ValueError, match=r"shape \(12,\)"):
        ss.export(IMAGE[0], tmp_path / "a.npy")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(ImportError, match="'formats' extra"):
        ss.export(IMAGE, tmp_path / "a.nii")
    assert not list(tmp_path.iterdir())


def test_nifti_has_slices_on_its_third_axis_and_frames_on_its_fourth(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    values = np.random.default_rng(0).random((2, 3, 5, 4), np.float32)
    ss.export(values, tmp_path / "a.nii", axes="slice,frame", voxel_size=(1, 2, 3))
    nifti = nibabel.load(tmp_path / "a.nii", mmap=False)
    assert_array_equal(nifti.get_fdata(), values.transpose(2, 3, 0, 1))
    assert nifti.header.get_zooms()[:3] == (1, 2, 3)
    ss.export(values[0], tmp_path / "b.nii", axes="frame")
    assert_array_equal(nibabel.load(tmp_path / "b.nii").get_fdata()[:, :, 0, 2], values[0, 2])


def test_a_series_in_bart_s_format_is_read_back(tmp_path):
    values = np.array([COILS, 2 * COILS])
    ss.export(values, tmp_path / "a.cfl", axes="slice,frame")
    assert (tmp_path / "a.hdr").read_text().split()[2:][10:14] == ["3", "1", "1", "2"]
    assert_array_equal(ss.read(tmp_path / "a.cfl", slice=1, frame="all").data, values[1])
    for axes in ("frame", "frame,frame", "frame,echo"):
        with pytest.raises(ValueError, match="axes"):
            ss.export(values, tmp_path / "b.cfl", axes=axes)
