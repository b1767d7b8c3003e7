"""Channel files: every format and layout gives the same channels, and bad ones are explained."""

import contextlib
import hashlib
import os
import pickle
import struct
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from channel_writers import (
    NATIVE,
    SIONNA,
    both_matlabs,
    every_format,
    random_channels,
    refusal,
    save_hdf5,
    save_v5,
    save_v73,
    write,
)

from jcran import InputWarning
from jcran.network.files import ChannelFile, channel_file, load_channels, slicing

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(channel_file, "CHUNK_BYTES", 2**12)
    monkeypatch.setattr(slicing, "STREAM_BYTES", 2**11)


def sionna_drops(h, symbols, subcarriers):
    drops = [batch[..., s, f] for batch in h for s in symbols for f in subcarriers]
    return np.stack(drops).swapaxes(2, 3)


@every_format
@pytest.mark.parametrize(
    ("stored", "loaded"),
    [("c16", "c16"), ("c8", "c8"), ("f8", "c16"), ("f4", "c8"), ("i4", "c16")],
)
def test_values_and_precision_survive(name, stored, loaded):
    h = 100 * random_channels(2, 3, 4, 5, 6)
    h = (h if stored.startswith("c") else h.real).astype(stored)
    real = pytest.warns(InputWarning, match="real-valued")
    with contextlib.nullcontext() if stored.startswith("c") else real:
        channels = load_channels(write(h, name))
    np.testing.assert_array_equal(channels, h.astype(loaded), strict=True)
    assert type(channels) is np.ndarray and channels.flags.owndata


@every_format
@pytest.mark.parametrize(
    ("symbols", "subcarriers"), [(None, None), (1, None), (None, [4, 0, 1]), ([2, 0], [3, 4, 1])]
)
def test_any_range_of_drops_can_be_read(name, symbols, subcarriers, small_chunks):
    h = random_channels(3, 2, 3, 4, 2, 3, 5)
    file = ChannelFile(write(h, name), "sionna", symbols=symbols, subcarriers=subcarriers)
    kept = np.atleast_1d(range(3) if symbols is None else symbols)
    expected = sionna_drops(h, kept, subcarriers or range(5))
    drops = len(expected)
    assert file.shape == expected.shape
    assert file.samples_per_realisation == drops // 3
    for start, stop in [(0, drops), (1, drops - 1), (2, 2), (4, 5), (2, 9), (drops - 4, drops)]:
        np.testing.assert_array_equal(file.read(start, stop), expected[start:stop])


def test_drops_outside_the_file_are_refused():
    file = ChannelFile(write(random_channels(2, 1, 1, 1, 1)))
    for start, stop in [(-1, 1), (0, 3), (2, 1)]:
        with pytest.raises(ValueError, match=f"drops {start}:{stop} of 2"):
            file.read(start, stop)


def test_sionna_ray_tracer_has_no_batch_axis():
    h = random_channels(2, 3, 4, 5, 2, 3)
    expected = sionna_drops(h[None], range(2), range(3))
    np.testing.assert_array_equal(load_channels(write(h), "sionna"), expected)


def test_deepmimo_is_transposed_not_conjugated():
    h = random_channels(2, 3, 4, 5, 6)
    channels = load_channels(write(h), "deepmimo", total_subcarriers=1)
    assert channels.shape == (6, 2, 3, 5, 4)
    np.testing.assert_array_equal(channels[5, 1, 2], h[1, 2, :, :, 5].T)


@every_format
def test_stacked_axes_in_either_order(name):
    h = random_channels(2, 3, 4, 5, 2)
    blocks = np.stack([np.block([list(links) for links in drop]) for drop in h], axis=-1)
    layout = ["bs*bs_antenna", "user*user_antenna", "drop"]
    np.testing.assert_array_equal(load_channels(write(blocks, name), layout, antennas=(5, 2)), h)
    interleaved = h.transpose(0, 3, 1, 4, 2).reshape(2, 15, 8)
    layout = ["drop", "bs_antenna*bs", "user_antenna*user"]
    channels = load_channels(write(interleaved, name), layout, antennas=(5.0, 2))
    np.testing.assert_array_equal(channels, h)


def test_axes_left_out_have_size_one():
    h = random_channels(6, 4)
    channels = load_channels(write(h), ["bs*bs_antenna", "user"], antennas=(2, None))
    np.testing.assert_array_equal(channels, h.reshape(1, 3, 2, 4, 1).swapaxes(2, 3))


@both_matlabs
def test_matlab_trailing_ones(name):
    h = random_channels(2, 3, 4, 1, 1)
    np.testing.assert_array_equal(load_channels(write(h, name), "native"), h)
    column = random_channels(4, 1)
    channels = load_channels(write(column, name), ["user"])
    np.testing.assert_array_equal(channels, column.reshape(1, 1, 4, 1, 1))


@both_matlabs
def test_short_sionna_array_from_matlab_is_ambiguous(name):
    h = random_channels(2, 3, 2, 4, 2, 3, 1)
    message = refusal(write(h, name), "sionna")
    assert "ambiguous" in message
    assert f"[{', '.join(SIONNA)}] or [{', '.join(SIONNA[1:])}]" in message
    np.testing.assert_array_equal(load_channels(name, SIONNA), sionna_drops(h, range(3), [0]))


@pytest.mark.parametrize(
    ("layout", "options", "expected"),
    [
        ("native", {}, "[bs, user, bs_antenna, user_antenna] for one drop"),
        ("deepmimo", {}, "[user, user_antenna, bs_antenna, subcarrier] for one bs"),
        ("sionna", {}, "has 4 axes, shape (2, 3, 4, 5)"),
        ([], {}, "has 4 axes"),
        ("quadriga", {}, "native, sionna, deepmimo"),
        (5, {}, "unknown layout"),
        (["drop", "cell", "user", "symbol"], {}, "unknown axis 'cell'"),
        (["drop", "bs*user", "symbol", "subcarrier"], {}, "bs*bs_antenna"),
        (["drop", "bs", "bs*bs_antenna", "user"], {}, "'bs' more than once"),
        (["drop", "bs*bs_antenna", "user", "symbol"], {}, "antennas=(N, None)"),
        (["drop", "bs", "user*user_antenna", "symbol"], {"antennas": (1, None)}, "(None, M)"),
        (["drop", "bs*bs_antenna", "user", "symbol"], {"antennas": (2, 1)}, "not a multiple"),
        (NATIVE[:4], {"antennas": (4, None)}, "gives 4 for bs_antenna"),
        (NATIVE[:4], {"antennas": 5}, "pair"),
        (NATIVE[:4], {"antennas": (0, 1)}, "positive"),
        (NATIVE[:4], {"symbols": 1}, "symbol 1 is out of range"),
        (NATIVE[:4], {"subcarriers": -1}, "subcarrier -1 is out of range"),
        (NATIVE[:4], {"subcarriers": []}, "at least one"),
        (NATIVE[:4], {"subcarriers": [0, 0]}, "each once"),
        (NATIVE[:4], {"subcarriers": 0.5}, "whole numbers"),
        (NATIVE[:4], {"subcarriers": "all"}, "whole numbers"),
        (NATIVE[:4], {"variable": "H"}, "unnamed"),
        (NATIVE[:4], {"total_subcarriers": 0}, "`total_subcarriers` must be a whole number"),
        (NATIVE[:4], {"gain_db": np.nan}, "`gain_db` must be a number"),
        (NATIVE[:4], {"gain_db": "3"}, "`gain_db` must be a number"),
        (["real_imag", *NATIVE[:3]], {}, "must be of size 2 in a real array"),
        ("deepmimo", {}, "set `total_subcarriers` too"),
    ],
)
def test_bad_arguments_are_explained(layout, options, expected):
    assert expected in refusal(write(random_channels(2, 3, 4, 5)), layout, **options)


@pytest.mark.parametrize(
    ("path", "save"),
    [
        ("h.npz", np.savez),
        ("h.npz", np.savez_compressed),
        ("h.mat", save_v5),
        ("h.hdf5", save_hdf5),
        ("h.mat", save_v73),
    ],
)
def test_variable_chooses_among_several_arrays(path, save):
    h = random_channels(2, 3, 4, 5, 2)
    save(path, first=np.ones((3, 3)), second=h)
    np.testing.assert_array_equal(load_channels(path, variable="second"), h)
    assert refusal(path).endswith("one of: first, second")
    assert refusal(path, variable="third").endswith("holds: first, second")


@every_format
@pytest.mark.parametrize(("value", "kind"), [(np.nan, "NaN"), (complex(0, np.inf), "infinite")])
def test_non_finite_values_are_located(name, value, kind, small_chunks):
    h = random_channels(4, 2, 3, 4, 2, 1, 2)
    h[3, 1, 2, 3, 0, 0, 1] = value
    file = ChannelFile(write(h, name), "sionna")
    assert np.isfinite(file.read(0, 7)).all()
    for call in (file.gain_range, lambda: file.read(5, 8)):
        with pytest.raises(ValueError, match=rf"^{name}: .*{kind}.* = \[7, 1, 3, 2, 0\]"):
            call()


@every_format
def test_truncated_and_empty_files(name):
    content = Path(write(random_channels(2, 3, 4, 5, 6), name)).read_bytes()
    for length in (3, 20, 100, 140, 600, len(content) // 2, len(content) - 20):
        Path(name).write_bytes(content[:length])
        assert "truncated" in refusal(name)
    Path(name).write_bytes(b"")
    assert "empty" in refusal(name)
    assert "empty" in refusal(write(np.ones((0, 1, 1, 1, 2)), name))


def test_damage_inside_a_compressed_member():
    path = Path(write(random_channels(20, 3, 4, 5, 6), "compressed.npz"))
    content = bytearray(path.read_bytes())
    content[50_000:50_100] = bytes(100)
    path.write_bytes(content)
    assert "damaged" in refusal(path.name)


@pytest.mark.parametrize("path", ["h.npy", "h.npz", "h.mat", "h.h5"])
def test_things_that_are_not_array_files(path):
    assert refusal(path) == "no such file"
    Path(path).write_bytes(pickle.dumps(np.ones(3)))
    assert "pickled" in refusal(path)
    Path(path).write_text("1, 2, 3\n" * 100)
    assert "not in its suffix's format" in refusal(path)
    Path(path).unlink()
    Path(path).mkdir()
    assert "directory" in refusal(path)


def test_unknown_suffix_and_missing_path():
    Path("h.csv").write_text("1,2")
    assert ".npy, .npz, .mat" in refusal("h.csv")
    with pytest.raises(ValueError, match="got None"):
        load_channels(None)


@pytest.mark.parametrize("name", ["c.npy", "stored.npz", "compressed.npz"])
@pytest.mark.parametrize(
    ("array", "expected"),
    [([{}], "pickled"), (["text"], "not numeric"), ([True], "not numeric"), (1.0, "no axes")],
)
def test_unusable_numpy_arrays(name, array, expected):
    assert expected in refusal(write(np.array(array), name))


def test_unusable_matlab_variables():
    values = {
        "cell": np.array([np.ones(2), np.ones(3)], dtype=object),
        "char": "text",
        "logical": np.array([True]),
        "sparse": scipy.sparse.csc_matrix(np.eye(2)),
    }
    scipy.io.savemat("v5.mat", values)
    save_v73("v73.mat")
    with h5py.File("v73.mat", "a") as file:
        file.create_group("sparse").attrs["MATLAB_sparse"] = 2
        for kind, dtype in [("cell", h5py.ref_dtype), ("char", "u2"), ("logical", "u1")]:
            file.create_dataset(kind, (2, 1), dtype).attrs["MATLAB_class"] = np.bytes_(kind)
        file.create_dataset("nothing", (2,), "u8").attrs["MATLAB_empty"] = 1
    for kind in values:
        assert f"MATLAB {kind}" in refusal("v5.mat", variable=kind)
        assert f"MATLAB {kind}" in refusal("v73.mat", variable=kind)
    assert "empty" in refusal("v73.mat", variable="nothing")


def test_a_matlab_string_does_not_hide_the_channels():
    def element(kind, content):
        return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)

    # A string is an opaque object: flags, its name, its type system and its class, but no shape.
    texts = b"".join(element(1, text) for text in (b"scenario", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("=II", 17, 0)) + texts + element(14, b""))
    h = random_channels(2, 3, 4, 5, 2)
    content = Path(write(h, "v5.mat")).read_bytes()
    for whole in (content + opaque, content[:128] + opaque + content[128:]):
        Path("v5.mat").write_bytes(whole)
        np.testing.assert_array_equal(load_channels("v5.mat"), h)


@every_format
def test_gain_range_takes_each_users_strongest_link(name, small_chunks):
    h = np.full((200, 2, 3, 2, 1), 1e-25, np.complex64)
    h[7, :, 1] = [[[1e-27], [1e-27]], [[0], [2e-26j]]]
    h[190, 0, 2] = [[3e-24], [4e-24j]]
    gains = ChannelFile(write(h, name), NATIVE).gain_range()
    np.testing.assert_allclose(gains, (2e-52, 12.5e-48), rtol=1e-6)


@pytest.mark.parametrize("name", ["c.npy", "stored.npz", "compressed.npz", "v73.mat", "plain.h5"])
def test_large_files_are_not_loaded_whole(name, monkeypatch):
    monkeypatch.setattr(channel_file, "CHUNK_BYTES", 2**16)
    monkeypatch.setattr(slicing, "STREAM_BYTES", 2**16)
    h = np.ones((512, 8, 16, 4, 2), np.complex64)
    write(h, name)
    tracemalloc.start()
    try:
        file = ChannelFile(name)
        assert file.read(3, 5).shape == (2, 8, 16, 4, 2)
        assert file.gain_range() == (1, 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < h.nbytes / 4


@every_format
@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs a list of open descriptors")
def test_no_handle_stays_open(name):
    write(random_channels(2, 3, 4, 5, 6), name)
    before = len(os.listdir("/dev/fd"))
    file = ChannelFile(name)
    channels = file.read(0, 1)
    file.gain_range()
    assert len(os.listdir("/dev/fd")) <= before
    os.chdir("..")
    np.testing.assert_array_equal(file.read(0, 1), channels)


def test_file_removed_after_opening():
    file = ChannelFile(write(random_channels(2, 1, 1, 1, 1)))
    file.path.unlink()
    with pytest.raises(ValueError, match=r"c\.npy: no such file"):
        file.read(0, 1)


def test_description_and_fingerprint(small_chunks):
    file = ChannelFile(write(random_channels(2, 3, 4, 5, 1, 1, 6), "stored.npz"), "sionna")
    assert file.describe() == (
        f"stored.npz:H: (2, 3, 4, 5, 1, 1, 6) as [{', '.join(SIONNA)}] -> "
        "12 drops (2 realisations x 1 symbol x 6 subcarriers), "
        "3 base stations of 4 antennas, 5 users of 1 antenna, complex128"
    )
    assert file.fingerprint() == hashlib.sha256(file.path.read_bytes()).hexdigest()
