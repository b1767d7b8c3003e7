"""Warnings for a study's keys that have no effect, or whose values seem to be in another unit."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from jcran.base import schema
from jcran.methods import METHODS, readers_of
from jcran.network.fading import FADINGS
from jcran.network.parameters import SITES_KEYS, CellFree, FileScenario, Generated, Network
from jcran.network.sources import Source
from jcran.optimisation.utilities import UTILITIES
from jcran.schemes.choices import SPLITS
from jcran.schemes.scheme import Scheme
from jcran.simulation.plan import Plan
from jcran.simulation.schedulers import SCHEDULERS

Rule = tuple[bool, str, str]  # whether it applies, the keys that it idles, and the reason

_FEWEST_USUAL_BITS = 0.3  # a sample, on the widest links of a study
_NO_PILOTS = "scenario.pilot_length is null"
_ONE_SUBBAND = "scenario.subbands gives a drop one subband"
_OWN_SITES = "scenario.sites_file gives the sites"
_PICO_KEYS = " ".join(f.name for f in dataclasses.fields(Network) if f.name.startswith("pico_"))


def unused_keys(plan: Plan) -> dict[str, str]:
    """Each key that no result of this study depends on, with the reason."""
    scenario = plan.study.scenario
    of_scenario = [
        *_directions(plan),
        *_pilots(plan),
        *_OF_SCENARIO[type(scenario)](scenario, plan.source),
    ]
    return from_rules(_study(plan)) | from_rules(of_scenario, "scenario.")


def from_rules(rules: Iterable[Rule], prefix: str = "") -> dict[str, str]:
    return {prefix + key: why for applies, keys, why in rules if applies for key in keys.split()}


def warnings(unused: Mapping[str, str], given: Iterable[str]) -> list[str]:
    """One warning for each reason. A group, such as `scenario`, stands for all of its keys."""
    by_reason: dict[str, list[str]] = {}
    for key in dict.fromkeys(given):
        if covering := [name for name in unused if f"{key}.".startswith(f"{name}.")]:
            by_reason.setdefault(unused[min(covering, key=len)], []).append(key)
    return [
        f"{', '.join(keys)} {'have' if keys[1:] else 'has'} no effect, because {reason}"
        for reason, keys in by_reason.items()
    ]


def unused_scheme_values(plan: Plan) -> dict[str, str]:
    """The scheme keys with a value, other than the default, that no scheme holding it can use."""
    found: dict[str, str] = {}
    for scheme in plan.asked:
        for key, reason in scheme.unused_keys().items():
            value, used = getattr(scheme, key), {getattr(each, key) for each in plan.cases}
            if value not in used and value != getattr(Scheme, key):
                found.setdefault(key, reason + f" where {key} is {value}" * (len(used) > 1))
    if not plan.source.pilot_count and any(scheme.csi != Scheme.csi for scheme in plan.cases):
        found["csi"] = _NO_PILOTS
    for scheme in plan.cases:
        if scheme.limits_row.fading_draws and plan.source.fading_draws == 1:
            found["limits"] = "a drop has one fading draw"
        elif not scheme.limits_row.subbands and plan.source.subbands == 1:
            found["limits"] = _ONE_SUBBAND
    return found


def unit_warnings(plan: Plan) -> list[str]:
    study, idle = plan.study, unused_keys(plan)
    found, mbps = schema.unusual(study), max(plan.fronthaul_mbps)
    bits = mbps / study.scenario.bandwidth_mhz
    if 0 < bits < _FEWEST_USUAL_BITS and "scenario.bandwidth_mhz" not in found:
        key = "total_" * bool(study.total_fronthaul_mbps) + "fronthaul_mbps"
        found[key] = (
            f"is {max(getattr(study, key)):g}, which is only {bits:.2g} bit a sample. "
            "It is in Mbps, not Gbps"
        )
    if plan.slots.sharing is not None and not any(s.utility_row.fair for s in plan.cases):
        fair = UTILITIES.names(lambda utility: utility.fair)
        found["utility"] = f"is sum, which time sharing cannot raise: use {fair}"
    return [f"{key} {text}" for key, text in found.items() if key not in idle]


def of_study(plan: Plan) -> list[str]:
    """The warnings for a `Study`, where a key counts as set if it is not at its default."""
    values = unused_scheme_values(plan)
    return warnings(unused_keys(plan) | values, [*plan.changed_keys, *values])


def of_sites_file(plan: Plan) -> list[str]:
    """A warning if the file's capacities shape no link."""
    if (sites := plan.source.sites) is None or sites.fronthaul_mbps is None:
        return []
    column = "the fronthaul of each site in scenario.sites_file"
    reasons = [why for applies, _, why in _shares_overruled(plan) if applies]
    return [f"{column} has no effect, because {why}" for why in reasons[:1]]


def _shares_overruled(plan: Plan) -> Iterator[Rule]:
    ratio = "scenario.pico_fronthaul_ratio"
    yield plan.study.fronthaul_shares is not None, ratio, "fronthaul_shares is set"
    yield (
        not any(scheme.split_row.as_given for scheme in plan.cases),
        f"fronthaul_shares {ratio}",
        f"no scheme has split {SPLITS.names(lambda split: split.as_given)}",
    )


def _study(plan: Plan) -> Iterator[Rule]:
    study, schemes, scheduler = plan.study, list(plan.cases), plan.study.scheduler
    for kind in SCHEDULERS.values():
        keys = (
            f"scheduler.{key}" for key in kind.keys if key not in SCHEDULERS[scheduler.kind].keys
        )
        yield True, " ".join(keys), f"scheduler.kind is {scheduler.kind}"
    splits = [scheme.split_row for scheme in schemes]
    yield (
        not any(split.trained_by for split in splits) and plan.upgrade is None,
        "training_drops",
        f"no scheme has split {SPLITS.names(lambda split: split.trained_by)}",
    )
    yield from _shares_overruled(plan)
    yield study.total_fronthaul_mbps is not None, "fronthaul_mbps", "total_fronthaul_mbps is set"
    yield (
        all(scheme.decoding is not None for scheme in schemes),
        "upper_bound save_designs solver.history",
        "every scheme is distributed",
    )
    for key in schemes[0].unused_keys():
        reasons = [scheme.unused_keys().get(key) for scheme in schemes]
        yield all(reasons), key, " or ".join(dict.fromkeys(filter(None, reasons)))
    for key in dict.fromkeys(key for method in METHODS.values() for key in method.solver_keys):
        readers = readers_of(key)
        read = any(key in scheme.method_row.solver_keys for scheme in schemes)
        yield not read, f"solver.{key}", f"no method is {readers}"
    yield (
        all(scheme.receiver_row.concave or scheme.clustered for scheme in schemes),
        "solver.greedy_start",
        "no scheme has the linear receiver without clusters",
    )
    yield (
        all(plan.designer(scheme).utility_row.fair for scheme in schemes),
        "solver.greedy_start",
        "a fair utility serves every user",
    )
    only_downlink = all(scheme.is_downlink for scheme in schemes)
    yield (
        only_downlink,
        "upper_bound solver.effort solver.greedy_start",
        "every scheme has link downlink",
    )
    yield (
        study.solver.max_iterations == 0,
        "solver.tolerance solver.rho solver.effort",
        "solver.max_iterations is 0",
    )
    yield (
        not any(scheme.compression_row.achievable for scheme in schemes),
        "upper_bound",
        f"no bound holds for compression {schemes[0].compression}",
    )
    yield (
        isinstance(study.scenario, FileScenario)
        and not scheduler.weight_spread
        and not any(map(plan.data_share, schemes)),
        "seed",
        "the channels come from a file and scheduler.weight_spread is 0",
    )
    yield study.scenario.pilot_length is None, "csi", _NO_PILOTS
    yield plan.source.samples_a_drop == 1, "limits", _ONE_SUBBAND


def _directions(plan: Plan) -> Iterator[Rule]:
    downward = [scheme.is_downlink for scheme in plan.cases]
    yield (
        not any(downward),
        "bs_power_dbm pico_power_dbm user_noise_figure_db",
        "no scheme has link downlink",
    )
    yield all(downward), "power_dbm noise_figure_db", "every scheme has link downlink"


def _pilots(plan: Plan) -> Iterator[Rule]:
    estimating = "coherence_length pilot_power_dbm pilot_snr_db"
    by_pilots = any(scheme.clustering_row.needs_pilots for scheme in plan.cases)
    by_gains = any(scheme.power_control_row.exponent for scheme in plan.cases)
    yield (
        not any(map(plan.data_share, plan.cases)),
        estimating + " pilot_length prior" * (not by_pilots and bool(plan.source.pilot_count)),
        "no scheme estimates its channels",
    )
    yield not plan.source.pilot_count, estimating + " prior" * (not by_gains), _NO_PILOTS


def _generated(scenario: Generated, source: Source) -> Iterator[Rule]:
    own = FADINGS[scenario.fading].keys
    others = (key for model in FADINGS.values() for key in model.keys if key not in own)
    yield True, " ".join(others), f"scenario.fading is {scenario.fading}"
    of_arrays = " ".join(key for key in own if key != "rician_factor_db")
    yield scenario.subbands == 1, "delay_spread_ns", _ONE_SUBBAND
    yield source.shape[2] == 1, of_arrays, "a BS has one antenna"
    yield source.sites is None, " ".join(SITES_KEYS[1:]), "scenario.sites_file is null"
    has_heights = source.sites is not None and not np.isnan(source.sites.height_m).any()
    has_antennas = source.sites is not None and not np.isnan(source.sites.antennas).any()
    yield has_antennas, "bs_antennas", "scenario.sites_file gives the antennas of every BS"
    yield has_heights, "bs_height_m", "scenario.sites_file gives every height"


def _network(network: Network, source: Source) -> Iterator[Rule]:
    yield from _generated(network, source)
    layout = source.layout
    assert layout is not None
    yield not layout.is_sector.any(), "beamwidth_deg front_to_back_db", "a site has one sector"
    yield layout.masts == 1, "association", "the sectors of the only site share their shadowing"
    yield network.shadowing_db == 0, "shadowing_correlation association", "there is no shadowing"
    yield network.shadowing_correlation == 1, "association", "all BSs share their shadowing"
    yield not layout.is_pico.any(), _PICO_KEYS, "there are no picos"
    yield layout.cooperating == len(layout.mast), "outside_users_per_cell", "all sites cooperate"
    yield source.sites is None, "coverage_radius_m", "scenario.sites_file is null"
    if source.sites is not None:
        spaced = layout.masts > 1 or network.coverage_radius_m is not None
        keys = "sites cooperating_sites picos_per_site wraparound" + " site_spacing_m" * spaced
        yield True, keys, _OWN_SITES
        yield source.sites.listed_by_sector, "sectors", "scenario.sites_file has a row a sector"


def _cell_free(scenario: CellFree, source: Source) -> Iterator[Rule]:
    yield from _generated(scenario, source)
    yield scenario.shadowing_db == 0, "shadowing_decorrelation_m", "there is no shadowing"
    yield source.sites is not None, "stations placement", _OWN_SITES


def _file(scenario: FileScenario, source: Source) -> Iterator[Rule]:
    yield not scenario.normalised, "pilot_snr_db", "the channels are not normalised"
    yield (
        scenario.normalised,
        "power_dbm pilot_power_dbm noise_dbm_per_hz noise_figure_db "
        "bs_power_dbm user_noise_figure_db",
        "the channels are normalised: scenario.snr_db sets their SNR",
    )
    yield (
        scenario.normalised and not scenario.noise_normalised,
        "noise_normalised",
        "scenario.snr_db is set, which implies it",
    )


_OF_SCENARIO: dict[type, Callable[..., Iterator[Rule]]] = {
    Network: _network,
    CellFree: _cell_free,
    FileScenario: _file,
}
