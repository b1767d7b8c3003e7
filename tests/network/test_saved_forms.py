"""Groups, structs, cells and records, as people save them, give the channels that were saved."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
from channel_writers import NATIVE, random_channels, refusal, save_hdf5, save_v5, save_v73
from numpy.testing import assert_array_equal

from jcran import load_channels

pytestmark = pytest.mark.usefixtures("in_tmp_path")
either_matlab = pytest.mark.parametrize("save", [save_v5, save_v73])
H = random_channels(6, 2, 3, 4, 5)


def cell(shape, element):
    values = np.empty(shape, object)
    for index in np.ndindex(shape):
        values[index] = element(*index)
    return values


def test_hdf5_groups():
    save_hdf5("h.h5", **{"run/3.5GHz/H": H, "run/3.5GHz/power": 23, "note": "text"})
    for variable in ("run/3.5GHz/H", "/run/3.5GHz/H", "run.3.5GHz.H"):
        assert_array_equal(load_channels("h.h5", variable=variable), H)
    assert refusal("h.h5").endswith("one of: note, run.3.5GHz.H, run.3.5GHz.power")
    assert "not numeric" in refusal("h.h5", variable="note")
    assert "has no field 'x'" in refusal("h.h5", variable="run/3.5GHz/H/x")
    save_hdf5("only.h5", **{"a/b/H": H})
    assert_array_equal(load_channels("only.h5"), H)


def test_hdf5_links_that_lead_nowhere_useful():
    save_hdf5("other.h5", H=H)
    with h5py.File("h.h5", "w") as file:
        file["H"], file["broken"] = H, h5py.SoftLink("/absent")
        file["far"] = h5py.ExternalLink("other.h5", "/H")
        group = file.create_group("loop")
        group["again"] = group
    assert_array_equal(load_channels("h.h5", variable="H"), H)
    assert "link into another file" in refusal("h.h5", variable="far")
    assert "nested too deeply" in refusal("h.h5", variable="loop")
    assert "one of: H, far, loop.again" in refusal("h.h5")


@pytest.mark.parametrize("names", ["real,imag", "r,i", "Re,Im", "imag,real"])
@pytest.mark.parametrize("path", ["h.h5", "h.npz"])
def test_complex_records_and_pairs_of_arrays(path, names):
    save, h = save_hdf5 if path == "h.h5" else np.savez, H.astype("c8")
    parts = {name: h.real if name[0] in "rR" else h.imag for name in names.split(",")}
    save(path, H=np.rec.fromarrays(list(parts.values()), names=names))
    assert_array_equal(load_channels(path), h, strict=True)
    save(path, **parts)
    assert_array_equal(load_channels(path), h, strict=True)


def test_two_variables_as_the_real_and_imaginary_part():
    np.savez("h.npz", H.real, H.imag, H.real[0])
    assert_array_equal(load_channels("h.npz", variable=["arr_0", "arr_1"]), H)
    assert "of one shape" in refusal("h.npz", variable=["arr_0", "arr_2"])
    assert "must be a name" in refusal("h.npz", variable=["arr_0"])


def test_the_order_of_axes_goes_by_who_wrote_the_file_and_not_by_its_suffix():
    save_v73("matlab.h5", H=H)
    assert_array_equal(load_channels("matlab.h5"), H)
    save_hdf5("plain.mat", H=H)
    assert "Rename it to plain.h5" in refusal("plain.mat", NATIVE)
    assert_array_equal(load_channels(Path("plain.mat").rename("plain.h5")), H)


@either_matlab
def test_struct_fields(save):
    save("h.mat", data={"inner": {"H": H}, "carrier": np.array([[3.5e9]])})
    assert_array_equal(load_channels("h.mat", variable="data.inner.H"), H)
    assert {"data.inner.H", "data.carrier"} == set(refusal("h.mat").split(": ")[1].split(", "))
    assert "no variable 'data.H'" in refusal("h.mat", variable="data.H")


@either_matlab
def test_a_cell_of_equal_matrices(save):
    save("h.mat", H=cell((6, 2, 3), lambda *index: H[index].astype("c8")))
    assert_array_equal(load_channels("h.mat"), H.astype("c8"), strict=True)


@either_matlab
@pytest.mark.parametrize("shape", [(1, 6), (6, 1)])
def test_a_row_or_column_of_cells_is_one_axis(save, shape):
    save("h.mat", H=cell(shape, lambda i, j: H[i + j]))
    assert_array_equal(load_channels("h.mat"), H)


@either_matlab
def test_a_row_of_cells_that_fits_both_ways_asks_for_a_layout_that_settles_it(save):
    save("h.mat", H=cell((1, 3), lambda _, user: H[0, 0, user]))
    assert refusal("h.mat", NATIVE[1:]).endswith(
        "`layout` to [bs, user, bs_antenna] or [user, bs_antenna, user_antenna]"
    )
    assert_array_equal(load_channels("h.mat", NATIVE[2:]), H[:1, :1])


@either_matlab
def test_a_row_of_drops_with_single_antenna_users_is_not_taken_for_one_drop(save):
    save("h.mat", H=cell((1, 6), lambda _, drop: H[drop, ..., 0]))
    assert "[drop, bs, user, bs_antenna] or" in refusal("h.mat", "native")
    assert_array_equal(load_channels("h.mat", NATIVE[:4]), H[..., :1])


@either_matlab
def test_cells_of_structs_and_struct_arrays(save):
    def station(_, bs):
        return {"user": cell((1, 3), lambda _, user: {"channel": H[0, bs, user]})}

    drops = np.empty((1, 6), [("h", object), ("seed", object)])
    drops["h"], drops["seed"] = cell((1, 6), lambda _, i: H[i]), cell((1, 6), lambda *_: np.eye(1))
    save("h.mat", dataset=cell((1, 2), station), drops=drops)
    assert_array_equal(load_channels("h.mat", NATIVE[1:], variable="dataset.user.channel"), H[:1])
    assert_array_equal(load_channels("h.mat", variable="drops.h"), H)


@either_matlab
def test_the_odd_element_of_a_cell_is_named_as_matlab_counts(save):
    save("h.mat", H=cell((2, 3), lambda *index: np.ones((4, 1 if index == (1, 0) else 2))))
    assert "first is (4, 2) and {2,1} is (4, 1)" in refusal("h.mat")


@pytest.mark.parametrize("path", ["h.mat", "h.txt", "h"])
@pytest.mark.parametrize(
    "content",
    [
        b"# Created by Octave 7.3.0\n# name: H\n# type: matrix\n",
        b"Octave-1-L\x00\x01\x00\x00\x00H",
        gzip.compress(b"# Created by Octave 7.3.0\n", mtime=0),
    ],
    ids=["text", "binary", "zip"],
)
def test_octaves_own_formats_get_advice(path, content):
    Path(path).write_bytes(content)
    assert "save -v7" in refusal(path)


def test_octaves_hdf5():
    def variable(parent, name, kind):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"], group["type"] = np.uint8(1), np.bytes_(kind)
        return group

    with h5py.File("h.mat", "w") as file:
        fields = variable(file, "data", "scalar struct").create_group("value")
        stored = np.rec.fromarrays([H.T.real, H.T.imag], names="real,imag")
        variable(fields, "H", "complex matrix")["value"] = stored
        variable(file, "C", "cell").create_group("value")
    assert_array_equal(load_channels("h.mat", variable="data.H"), H)
    assert "save -v7" in refusal("h.mat", variable="C")
