import struct

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch

from unmix_torch import InputError
from unmix_torch.io import load, stored
from unmix_torch.io.readers import npz


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(f"scan/{name}", data=array, compression="gzip")


def write_v73(path, **arrays):
    hdf5storage.savemat(str(path), arrays, store_python_metadata=False)


def write_v5(path, **arrays):
    scipy.io.savemat(str(path), arrays)


def write_pages(path, cube):
    for page in cube:
        tifffile.imwrite(path, page, append=True)


CUBE_WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, cube: np.save(path, np.asfortranarray(cube.astype(">f4"))),
    "c.npz": lambda path, cube: np.savez_compressed(path, hist=cube, rgb=np.ones((5, 7, 3))),
    "c.h5": lambda path, cube: write_hdf5(path, hist=cube),
    "v5.mat": lambda path, cube: write_v5(path, hist=cube.astype(float), title="a scan"),
    "v73.mat": lambda path, cube: write_v73(path, hist=cube, title="a scan"),
    "c.tif": lambda path, cube: tifffile.imwrite(path, cube, compression="zlib"),
    "imagej.tif": lambda path, cube: tifffile.imwrite(path, cube, imagej=True),
    "samples.tif": lambda path, cube: tifffile.imwrite(path, cube, photometric="minisblack", planarconfig="contig"),
    "pages.tif": write_pages,
}


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1)])
@pytest.mark.parametrize("name", CUBE_WRITERS)
def test_cubes(photons, tmp_path, monkeypatch, name, axes):
    monkeypatch.setattr(stored, "PIECE", 2000)
    path = tmp_path / f"é [a=b], ${{x}} {name}"
    CUBE_WRITERS[name](path, np.ascontiguousarray(photons.cube.transpose(axes)))
    photons.check(load(path, bin_width="8ps"))


@pytest.mark.parametrize("share", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("name", CUBE_WRITERS)
def test_truncated_cubes_are_refused(photons, tmp_path, name, share):
    path = tmp_path / name
    CUBE_WRITERS[name](path, np.ascontiguousarray(photons.cube.transpose(2, 0, 1)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        load(path, bin_width="8ps")


@pytest.mark.parametrize("write", [write_v5, write_v73])
@pytest.mark.parametrize(("vector", "dtype"), [((1, -1), np.uint16), ((-1, 1), float)])
def test_matlab_cells(photons, tmp_path, write, vector, dtype):
    cells = np.empty((5, 7), object)
    for at, cell in np.ndenumerate(photons.cells):
        cells[at] = cell.astype(dtype).reshape(vector) if len(cell) else np.zeros((0, 0), np.uint8)
    write(tmp_path / "a.mat", Ts=cells, depth=np.ones((5, 7)), labels=np.array([["a", "b"]], object), bin_width=8e-12)
    capture = load(tmp_path / "a.mat")
    photons.check(capture)
    assert capture.instrument.bin_width == 8e-12

    write(tmp_path / "b.mat", data={"Ts": cells}, dark=np.ones((5, 7, 200)))
    with pytest.raises(InputError, match=r"data/Ts \(5x7\).*variable="):
        load(tmp_path / "b.mat", bin_width="8ps")
    with pytest.raises(InputError, match="'Tz' is not there"):
        load(tmp_path / "b.mat", bin_width="8ps", variable="Tz")
    photons.check(load(tmp_path / "b.mat", bin_width="8ps", variable="data.Ts"))


@pytest.mark.parametrize("write", [write_v5, write_v73])
def test_cells_of_text_are_not_times(tmp_path, write):
    write(tmp_path / "a.mat", names=np.array([["ab", "c"], ["d", "e"]], object))
    with pytest.raises(InputError, match="times"):
        load(tmp_path / "a.mat", bin_width="8ps")


@pytest.mark.parametrize(
    ("name", "write", "first"),
    [("a.npz", np.savez, 0), ("a.h5", write_hdf5, 0), ("a.mat", write_v5, 1), ("b.mat", write_v73, 1)],
)
def test_event_arrays(photons, tmp_path, name, write, first):
    write(tmp_path / name, row=photons.row + first, col=photons.col + first, time=photons.time, shape=np.array([5, 7]))
    photons.check(load(tmp_path / name, bin_width="8ps"))


def test_a_structured_array_and_hdf5_attributes(photons, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["events"] = np.rec.fromarrays([photons.col, photons.row, photons.time], names="x,y,t")
        file["events"].attrs["bin_width"] = 8e-12
        file.attrs["period"] = 1e-7
    capture = load(tmp_path / "a.h5")
    photons.check(capture)
    assert (capture.instrument.bin_width, capture.instrument.period) == (8e-12, 1e-7)


@pytest.mark.parametrize("version", [5, 7.3])
def test_the_benchmark_file_puts_bin_i_at_i_plus_one(photons, tmp_path, version):
    spad = scipy.sparse.csc_matrix(photons.cube.reshape(35, 200, order="F").astype(float))
    others = {"depth": np.ones((5, 7)), "bin_size": 80e-12, "rates": np.full((5, 7, 200), 0.1)}
    if version == 5:
        write_v5(tmp_path / "a.mat", spad=spad, **others)
    else:
        write_v73(tmp_path / "a.mat", **others)
        with h5py.File(tmp_path / "a.mat", "a") as file:
            group = file.create_group("spad")
            group.attrs["MATLAB_sparse"] = np.uint64(35)
            group["data"], group["ir"], group["jc"] = spad.data, spad.indices.astype("u8"), spad.indptr.astype("u8")
    capture = load(tmp_path / "a.mat")
    photons.check(capture)
    assert float(capture.depth_at(torch.tensor(99.0 - capture.origin))) == pytest.approx(100 * 80e-12 * 299792458 / 2)


def test_values_beside_a_cube(tmp_path):
    np.savez(tmp_path / "a.npz", hist=np.ones((6, 7, 8)), shape=(7, 8), period=100)
    capture = load(tmp_path / "a.npz", bin_width="8ps")
    assert (capture.shape, capture.instrument.period) == ((7, 8), None)


def test_pickles_are_never_read(photons, tmp_path):
    np.save(tmp_path / "a.npy", photons.cells)
    np.savez(tmp_path / "a.npz", cells=photons.cells)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="pickled"):
            load(tmp_path / name, bin_width="8ps")
    np.savez(tmp_path / "b.npz", hist=photons.cube, notes={"a": 1})
    photons.check(load(tmp_path / "b.npz", bin_width="8ps"))


@pytest.mark.parametrize("shape", [(10**5, 10**5, 1024), (4, 4, 10**9), (4000, 4000, 10**5)])
def test_a_vast_cube_is_refused_before_it_is_read(tmp_path, shape):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("hist", shape, "u1", chunks=(2, 2, 64))
    with pytest.raises(InputError, match="limit"):
        load(tmp_path / "a.h5", bin_width="8ps")


@pytest.mark.parametrize(
    ("name", "key"), [("data_face", "Ts"), ("21km_K11_night", "Ts_gated"), ("two_layer", "photon_times")]
)
def test_real_cells(data, name, key):
    path = data / "captures" / f"{name}.mat"
    cells, capture = scipy.io.loadmat(path)[key], load(path, bin_width="8ps")
    np.testing.assert_array_equal(capture.counts, np.vectorize(np.size)(cells))
    pixel = capture.crop(slice(40, 41), slice(61, 62))
    np.testing.assert_array_equal(pixel.ticks + pixel.origin, np.sort(cells[40, 61].ravel()))


def matlab_element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("kind", [b"string", b"datetime", b"table"])
@pytest.mark.parametrize("first", [False, True])
def test_a_matlab_object_beside_the_photons(photons, tmp_path, kind, first):
    """An object is a matrix of class 17 with no shape: three names, and a reference into a nameless last matrix."""
    write_v5(tmp_path / "a.mat", hist=photons.cube)
    write_v5(tmp_path / "b.mat", r=np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T)
    plain, reference = (tmp_path / "a.mat").read_bytes(), (tmp_path / "b.mat").read_bytes()[128:]
    reference = reference.replace(b"\1\0\1\0r\0\0\0", matlab_element(1, b""))
    names = b"".join(matlab_element(1, name) for name in (b"note", b"MCOS", kind))
    thing = matlab_element(14, matlab_element(6, struct.pack("<II", 17, 0)) + names + reference)
    (tmp_path / "a.mat").write_bytes(plain[:128] + (thing + plain[128:] if first else plain[128:] + thing) + reference)
    photons.check(load(tmp_path / "a.mat", bin_width="8ps"))


def test_a_file_that_is_open_elsewhere_in_the_program(photons, tmp_path):
    write_hdf5(tmp_path / "a.h5", hist=photons.cube)
    with h5py.File(tmp_path / "a.h5"):
        photons.check(load(tmp_path / "a.h5", bin_width="8ps"))


def test_slices_of_several_arrays_of_one_archive_are_read_in_any_order(tmp_path):
    arrays = {name: np.arange(30_000).reshape(10, -1) * factor for factor, name in enumerate("abc", 1)}
    np.savez(tmp_path / "three.npz", **arrays)
    with npz.open_variables(tmp_path / "three.npz") as variables:
        for row, name in zip([2, 5, 1, 7, 8, 0], "abcabc", strict=True):
            np.testing.assert_array_equal(variables[name].fetch(slice(row, row + 1))[0], arrays[name][row])
