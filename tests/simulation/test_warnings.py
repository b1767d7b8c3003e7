"""Doubtful settings are named, sound ones are not, and a failed drop has its cause."""

import dataclasses
import warnings

import numpy as np
import oracle
import pytest
import toy_methods
from helpers import NETWORK
from kernels import slow
from numpy.testing import assert_allclose

import jcran
from jcran import FileScenario, InputWarning, Scheduler, Scheme, Solver, Study
from jcran.base import schema
from jcran.network.sites import Columns
from jcran.simulation import unused
from jcran.simulation.chunk import ChunkSolver
from jcran.simulation.plan import make_plan
from jcran.simulation.results import stored_warnings

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def warnings_of(scenario, mbps=120):
    with warnings.catch_warnings(record=True, action="always") as caught:
        jcran.draw_problem(scenario, mbps, 1)
    return [str(warning.message) for warning in caught]


def channel_file(amplitude):
    np.save("h.npy", amplitude * oracle.gaussian(np.random.default_rng(0), 2, 3, 6, 2, 2))
    return FileScenario(path="h.npy")


def with_key(record, key, value):
    name, _, rest = key.partition(".")
    inner = with_key(getattr(record, name), rest, value) if rest else value
    return dataclasses.replace(record, **{name: inner})


# Keys that say how to run or what to read. All others are tried below, so a new one needs a rule.
NOT_OF_THE_MODEL = {
    *("schemes", "drops", "chunk_size", "memory_limit_gb", "save_designs", "precision"),
    *(f"scenario.{key}" for key in ("path", "layout", "variable", "symbols", "subcarriers")),
    *(f"scenario.{key}" for key in ("sheet", "crs", "centre", "radius_m")),
    *("outage_mbps", *(f"power_model.{key}" for key in vars(jcran.PowerModel()))),
    *(f"scenario.columns.{field.name}" for field in dataclasses.fields(Columns)),
}
# Any other value of these gives arrays of other shapes, and so other results.
SIZES = {
    *(f"scenario.{key}" for key in ("sites", "cooperating_sites", "sectors", "picos_per_site")),
    *(f"scenario.{key}" for key in ("users_per_cell", "bs_antennas", "user_antennas")),
    *(f"scenario.{key}" for key in ("stations", "users", "sites_file", "subbands")),
    *("streams", "upper_bound", "scheduler.kind"),
}


def other_value(key, value, plan):
    stations, users = plan.source.shape[:2]
    special = {
        "fronthaul_mbps": (50.0,),
        "total_fronthaul_mbps": (70.0,),
        "fronthaul_shares": tuple(range(2, stations + 2)),
        "scheduler.weights": tuple(range(1, users + 1)),
        "scheduler.weight_spread": 0.3,
        "scheduler.rounds": 5,
        "scenario.association": "nearest",
        "scenario.min_distance_spacings": 0.3,
        "scenario.pico_min_distance_spacings": 0.1,
        "scenario.shadowing_db": 5.0,
        "scenario.snr_db": 7.0,
        "scenario.total_subcarriers": 4,
        "scenario.gain_db": 3.0,
        "scenario.bs_height_m": 30.0,
        "scenario.pico_height_m": 8.0,
        "scenario.user_height_m": 2.0,
        "scenario.coverage_radius_m": 200.0,
        "scenario.placement": "grid",
        "scenario.fading": "rician",
        "scenario.fading_draws": 2,
        "scenario.pilot_length": 3,
        "scenario.pilot_power_dbm": 5.0,
        "scenario.pilot_snr_db": 5.0,
        "scenario.prior": "file_covariance",
        "solver.max_iterations": 2,
        "solver.tolerance": 0.1,
        "solver.effort": 3,
        "solver.greedy_start": False,
    }
    if key in special or isinstance(value, bool):
        return special.get(key, not value)
    return (value - 1 or 1) % 1000 if isinstance(value, int) else 0.9 * value


@pytest.mark.parametrize(
    "make",
    [
        lambda: Study(NETWORK, Scheme(toy_methods.every_antenna)),
        slow(lambda: Study(NETWORK)),
        slow(
            lambda: Study(
                dataclasses.replace(NETWORK, sectors=1, cooperating_sites=7, shadowing_db=0.0),
                [Scheme(split="equal")],
                solver=Solver(max_iterations=0),
            )
        ),
        slow(
            lambda: Study(
                dataclasses.replace(NETWORK, picos_per_site=1),
                scheduler=Scheduler("proportional_fair", slots=3),
            )
        ),
        slow(
            lambda: Study(
                dataclasses.replace(channel_file(1e-5), prior="drop_gain"),
                scheduler=Scheduler("round_robin"),
            )
        ),
        slow(
            lambda: Study(
                dataclasses.replace(channel_file(1), snr_db=10.0, pilot_length=4, prior="drop_gain")
            )
        ),
        slow(
            lambda: Study(
                jcran.CellFree(stations=4, users=3, bs_antennas=2, shadowing_decorrelation_m=90),
                solver=Solver(max_iterations=0),
            )
        ),
    ],
    ids=["closed_form", "sectors", "omnidirectional", "picos", "file", "normalised", "cell_free"],
)
def test_a_key_is_named_exactly_when_changing_it_changes_no_result(make):
    plan = make_plan(dataclasses.replace(make(), drops=2))
    before, wrong, tried = ChunkSolver(plan).compute(0, 2), [], 0
    for key, value, _ in schema.leaves(plan.study):
        if key not in NOT_OF_THE_MODEL | SIZES:
            changed = make_plan(with_key(plan.study, key, other_value(key, value, plan)))
            after = ChunkSolver(changed).compute(0, 2)
            same = all(np.array_equal(before.get(name), after.get(name)) for name in before | after)
            wrong += [key] * (same != (key in unused.unused_keys(plan)))
            tried += 1
    assert wrong == [] and tried > 15


@pytest.mark.parametrize(
    ("schemes", "expected"),
    [
        ([Scheme(cluster_size=3)], {"cluster_size": "clustering is none"}),
        ([Scheme("baseline", "wyner_ziv")], {"compression": "method is baseline"}),
        ([Scheme("baseline", split="adaptive")], {"split": "method is baseline"}),
        ([Scheme("baseline", "wyner_ziv"), Scheme("sca", "wyner_ziv")], {}),
        (
            [Scheme(cluster_size=2), Scheme(clustering="disjoint", cluster_size=3)],
            {"cluster_size": "clustering is none where cluster_size is 2"},
        ),
    ],
)
def test_a_scheme_value_that_no_scheme_uses(schemes, expected):
    assert unused.unused_scheme_values(make_plan(Study(NETWORK, schemes))) == expected


def test_simulate_warns_and_stores_the_warning():
    with pytest.warns(InputWarning, match="^scheduler.slots has no effect") as caught:
        results = jcran.simulate(Study(NETWORK, scheduler=Scheduler(slots=5), drops=1))
    assert stored_warnings(results) == [str(caught[0].message)] and caught[0].filename == __file__


@pytest.mark.parametrize("snr_db", [-10, 0, 20])
def test_the_snr_of_normalised_channels(snr_db):
    np.save("h.npy", np.full((1, 1, 1, 1, 1), 1j))
    rate = jcran.simulate(Study(FileScenario(path="h.npy", snr_db=snr_db), fronthaul_mbps=20))
    snr = 10 ** (snr_db / 10)
    assert_allclose(rate.rate_mbps, 10 * np.log2((1 + snr) / (1 + snr / 2**2)), rtol=1e-6)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("bandwidth_mhz", 10e6),
        ("bandwidth_mhz", 20e3),
        ("bandwidth_mhz", 0.01),
        ("site_spacing_m", 0.5),
        ("power_dbm", 100),
        ("power_dbm", 0.2),
        ("noise_dbm_per_hz", -99),
        ("noise_dbm_per_hz", 4e-21),
        ("path_loss_at_1km_db", 15.3),
        ("path_loss_at_1km_db", -128.1),
        ("path_loss_db_per_decade", 3.76),
        ("shadowing_db", 64),
        ("beamwidth_deg", 1.22),
        ("front_to_back_db", 100),
    ],
)
def test_a_value_in_another_unit_is_named(key, value):
    first, *rest = warnings_of(dataclasses.replace(NETWORK, **{key: value}))
    assert first.startswith(f"scenario.{key} is {value:g}, which is unusual. It is in ")
    assert all(f"Check scenario.{key}," in text for text in rest)


@pytest.mark.parametrize(
    ("mbps", "mhz", "named"),
    [
        ([120e6], 10, True),
        ([10, 25], 100, True),
        ([1], 0.18, False),
        ([0, 0.5, 120, 1e9], 10, False),
        ([0, np.inf], 10, False),
    ],
)
def test_fronthaul_in_another_unit(mbps, mhz, named):
    plan = make_plan(Study(jcran.Network(bandwidth_mhz=mhz), fronthaul_mbps=mbps))
    assert [text.split()[0] for text in unused.unit_warnings(plan)] == ["fronthaul_mbps"] * named


def test_a_refusal_gives_the_unit_too():
    with pytest.raises(ValueError, match=r"at most 200, not 250.*dBm, not mW"):
        warnings_of(dataclasses.replace(NETWORK, power_dbm=250))


def test_an_implausible_snr_names_the_key_that_moved_it_most():
    network = dataclasses.replace(NETWORK, site_spacing_m=20_000, power_dbm=10, antenna_gain_dbi=17)
    (text,) = warnings_of(network)
    assert "implausible" in text and "Check scenario.site_spacing_m, scenario.power_dbm, or" in text


@pytest.mark.parametrize(
    ("amplitude", "changes", "expected"),
    [
        (1, {"power_dbm": -30}, "set scenario.noise_normalised=true or scenario.snr_db"),
        (1e-5, {"noise_normalised": True}, "unset scenario.noise_normalised"),
        (1e-10, {}, "scenario.gain_db"),
        (1, {"snr_db": 80}, "Check scenario.snr_db"),
        (1e-5, {"gain_db": -70}, "Check scenario.gain_db"),
    ],
)
def test_an_implausible_file_names_the_likely_key(amplitude, changes, expected):
    (text,) = warnings_of(dataclasses.replace(channel_file(amplitude), **changes))
    assert "implausible" in text and expected in text


@pytest.mark.parametrize(
    "changes",
    [{"power_dbm": 0}, {"power_dbm": 46}, {"bandwidth_mhz": 400}, {"site_spacing_m": 1732}],
)
def test_ordinary_networks_get_no_warning(changes):
    assert warnings_of(dataclasses.replace(NETWORK, **changes)) == []


def test_a_failed_drop_has_a_cause_and_the_manuals_mean_leaves_it_out():
    np.save("h.npy", np.array([3j, 1e8, 3j]).reshape(3, 1, 1, 1, 1))
    study = Study(FileScenario(path="h.npy", snr_db=0), fronthaul_mbps=np.inf, chunk_size=1)
    with pytest.warns(InputWarning) as caught:
        results = jcran.simulate(study)
    assert "1 of 3 cases failed" in stored_warnings(results)[-1] == str(caught[-1].message)
    assert "drop 1 has an SNR of 160 dB" in stored_warnings(results)[-1]
    mean = results.rate_mbps.sum("user", skipna=False).mean("drop")
    assert_allclose(mean, 10 * np.log2(10), rtol=1e-6)
