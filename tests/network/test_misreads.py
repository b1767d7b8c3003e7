"""Files that could pass for other channels: their scale, parts and axes, and their zeros."""

import re

import numpy as np
import pytest
import scipy.io
from channel_writers import (
    NATIVE,
    SIONNA,
    both_matlabs,
    every_format,
    random_channels,
    refusal,
    write,
)
from numpy.testing import assert_allclose, assert_array_equal

from jcran import FileScenario, InputWarning, draw_problem, load_channels
from jcran.network.files import ChannelFile, channel_file

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def deepmimo(total_subcarriers, stored=1):
    """One path with 100 dB of loss."""
    return write(np.full((2, 3, 1, 2, stored), 1j * np.sqrt(1e-10 / total_subcarriers), "c8"))


@pytest.mark.parametrize(("total", "stored"), [(512, 1), (1024, 1024)])
def test_deepmimo_asks_for_its_count_of_subcarriers(total, stored):
    path = deepmimo(total, stored)
    assert "Set `total_subcarriers` to" in refusal(path, "deepmimo")
    with pytest.raises(ValueError, match=r"Set scenario\.total_subcarriers to"):
        draw_problem(FileScenario(path=path, layout="deepmimo"), 60, 1)
    channels = load_channels(path, "deepmimo", total_subcarriers=total)
    assert_allclose(channels, 1e-5j, rtol=1e-6)
    assert channels.dtype == np.complex64


@pytest.mark.parametrize("layout", ["deepmimo", NATIVE])
def test_the_count_of_subcarriers_and_a_gain_apply_to_any_layout(layout):
    file = ChannelFile(deepmimo(64), layout, total_subcarriers=64, gain_db=-20)
    assert_allclose(file.read(0, 1), 1e-6j, rtol=1e-6)
    assert file.describe().endswith("scaled by -1.9 dB")


def test_scaling_leaves_a_variable_in_memory_as_it_was():
    h = random_channels(2, 3, 4, 5, 2)
    file = ChannelFile(write(h, "v5.mat"), gain_db=20)
    for _ in range(2):
        assert_allclose(file.read(0, 2), 10 * h)


@every_format
def test_the_ray_tracers_pair_is_one_complex_array(name):
    h = random_channels(2, 2, 3, 1, 1, 4).astype("c8")
    expected = load_channels(write(h), "sionna")
    assert_array_equal(
        load_channels(write(np.array((h.real, h.imag)), name), "sionna"), expected, strict=True
    )


def test_pairs_of_several_drops():
    h = random_channels(3, 2, 2, 3, 1, 1, 4)
    expected = load_channels(write(h), "sionna")
    for axis in (0, 1):
        assert_array_equal(
            load_channels(write(np.stack([h.real, h.imag], axis)), "sionna"), expected
        )
    assert "ambiguous" in refusal(write(np.stack([h.real, h.imag])[:, :2]), "sionna")


def test_a_complex_batch_of_two_stays_two_drops():
    h = random_channels(2, 2, 2, 3, 1, 1, 1)
    assert_array_equal(load_channels(write(h), "sionna"), load_channels(write(h), SIONNA))


@every_format
@pytest.mark.parametrize("axis", [0, 2, 5])
def test_the_parts_may_lie_along_any_axis(name, axis):
    h = random_channels(6, 2, 3, 4, 5)
    layout = [*NATIVE[:axis], "real_imag", *NATIVE[axis:]]
    file = ChannelFile(write(np.stack([h.real, h.imag], axis), name), layout)
    assert_array_equal(file.read(1, 4), h[1:4])


def test_real_valued_data_is_said_to_be_so():
    parts = random_channels(4, 2, 3, 2, 2).real
    with pytest.warns(InputWarning, match="real-valued.*real_imag in `layout`") as caught:
        assert_array_equal(load_channels(write(parts)), parts)
    assert [warning.filename for warning in caught] == [__file__]
    assert "call it real_imag" in refusal(write(parts[..., None, :]))


@both_matlabs
def test_a_short_matlab_array_asks_for_its_layout(name):
    h = random_channels(2, 3, 20)
    message = refusal(write(h, name))
    assert "[drop, bs, user] if MATLAB" in message and "[bs, user, bs_antenna] for one" in message
    assert load_channels(name, ["bs_antenna", "user", "drop"]).shape == (20, 1, 3, 2, 1)
    message = refusal(name, "deepmimo", total_subcarriers=64)
    assert "has 3 axes" in message and "set `total_subcarriers` too" in message
    with pytest.raises(ValueError, match=r"set scenario\.layout to a list"):
        draw_problem(FileScenario(path=name), 60, 1)
    assert load_channels(write(np.full((1, 1), 2j), name)).item() == 2j


def test_users_and_stations_without_a_channel_are_counted_and_named(monkeypatch):
    monkeypatch.setattr(channel_file, "CHUNK_BYTES", 1)
    h = random_channels(4, 3, 5, 2, 1)
    h[:, :, 1] = h[2:, :, 4] = h[:, 2] = h[:, 0, 0] = 0
    with pytest.warns(InputWarning) as caught:
        load_channels(write(h))
    users, stations = (str(warning.message) for warning in caught)
    assert "2 of 5 users, counted from 0: 1, 4 (in 2 of 4 drops)." in users
    assert "1 of 3 BSs, counted from 0: 2." in stations
    assert ChannelFile("c.npy").gain_range()[0] == 0


def test_the_survey_leaves_zeros_out_of_the_typical_gain():
    h = np.array([0, 0, 0, 0, 1, 2, 3], complex).reshape(1, 1, 7, 1, 1)
    survey = ChannelFile(write(h)).survey(1)
    assert (survey.least, survey.weakest, survey.typical, survey.greatest) == (0, 1, 4, 9)


@pytest.mark.parametrize(
    ("preset", "shape"), [("sionna", (6, 2, 3, 8, 1, 1)), (None, (1, 6, 3, 2, 8))], ids=str
)
def test_a_downlink_array_stops_with_a_layout_for_each_reading(preset, shape):
    h = random_channels(*shape)
    swapped, as_is = (
        each.split(", ") for each in re.findall(r"\[(.*?)\]", refusal(write(h), preset))
    )
    uplink = load_channels("c.npy", swapped)
    assert uplink.shape == (1, 3, 6, 8, 2)
    assert_array_equal(uplink.transpose(0, 2, 1, 4, 3), load_channels("c.npy", as_is))
    assert load_channels("c.npy", preset, antennas=(2, 8)).shape == (1, 6, 3, 2, 8)


@every_format
def test_a_study_leaves_out_the_subcarriers_that_are_zero_throughout(name, monkeypatch):
    monkeypatch.setattr(channel_file, "CHUNK_BYTES", 1)
    h, layout = random_channels(3, 2, 3, 2, 8), ["drop", "bs", "user", "symbol", "subcarrier"]
    h[..., [0, 4, 7]] = h[:2, ..., 2] = h[2, ..., 0, 2] = 0  # subcarrier 2 is heard once
    scenario = FileScenario(path=write(h, name), layout=layout, noise_normalised=True)
    with pytest.warns(InputWarning) as caught:
        problem = draw_problem(scenario, 60, None)
    assert "are: 0, 4, 7. They are left out" in str(caught[-1].message)
    expected = h[..., [1, 2, 3, 5, 6]].transpose(0, 3, 4, 1, 2).reshape(30, 2, 3, 1, 1)
    assert_array_equal(problem.channel, expected)
    h[..., 2] = 1
    with pytest.warns(InputWarning, match="3 subcarriers are zero for everyone"):
        assert len(load_channels(write(h, name), layout)) == 48


def test_quadrigas_paths_get_the_advice_to_save_a_frequency_response():
    h = random_channels(1, 2, 3, 2, 2)
    scipy.io.savemat("h.mat", {"ChannelDims": [3, 2], "channel_00001_Coeffs": h, "H": h})
    for variable in (None, "channel_00001_Coeffs"):
        assert "frequency response" in refusal("h.mat", variable=variable)
    assert_array_equal(load_channels("h.mat", variable="H"), h)
