"""Which keys have no effect on a study, and warnings for those that were set all the same."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping

from jcran.network.parameters import FileScenario, Network
from jcran.simulation.study import Plan, Scheme

Rule = tuple[bool, str, str]  # whether it applies, the keys that it idles, and the reason

_PICO_KEYS = " ".join(f.name for f in dataclasses.fields(Network) if f.name.startswith("pico_"))


def unused_keys(plan: Plan) -> dict[str, str]:
    """Each key that no result of this study depends on, with the reason."""
    scenario = plan.study.scenario
    of_scenario = _network(scenario) if isinstance(scenario, Network) else _file(scenario)
    return from_rules(_study(plan)) | from_rules(of_scenario, "scenario.")


def from_rules(rules: Iterable[Rule], prefix: str = "") -> dict[str, str]:
    return {prefix + key: why for applies, keys, why in rules if applies for key in keys.split()}


def warnings(unused: Mapping[str, str], given: Iterable[str]) -> list[str]:
    """One for each reason. A group in `unused`, such as `scenario`, stands for all of its keys."""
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
    found = {}
    for field in dataclasses.fields(Scheme):
        asked = {getattr(scheme, field.name) for scheme in plan.asked}
        used = {getattr(scheme, field.name) for scheme in plan.cases}
        if idle := sorted(asked - used - {field.default}):
            scheme = next(s for s in plan.asked if getattr(s, field.name) == idle[0])
            reason = "method is baseline" if scheme.method == "baseline" else "clustering is none"
            found[field.name] = reason + f" where {field.name} is {idle[0]}" * (len(used) > 1)
    return found


def _study(plan: Plan) -> Iterator[Rule]:
    study, schemes, scheduler = plan.study, list(plan.cases), plan.study.scheduler
    splits, kind = {scheme.split for scheme in schemes}, f"scheduler.kind is {scheduler.kind}"
    yield scheduler.kind != "proportional_fair", "scheduler.slots scheduler.initial_rate_mbps", kind
    yield scheduler.kind != "round_robin", "scheduler.users_per_slot", kind
    yield "fixed" not in splits, "training_drops", "no scheme has split fixed"
    yield (
        study.fronthaul_shares is not None,
        "scenario.pico_fronthaul_ratio",
        "fronthaul_shares is set",
    )
    yield (
        "given" not in splits,
        "fronthaul_shares scenario.pico_fronthaul_ratio",
        "no scheme has split given",
    )
    yield all(s.clustering == "none" for s in schemes), "cluster_size", "clustering is none"
    yield (
        all(scheme.method == "baseline" for scheme in schemes),
        "compression clustering cluster_size",
        "method is baseline",
    )
    yield all(s.method != "sca_plain" for s in schemes), "solver.rho", "no method is sca_plain"
    yield (
        study.solver.max_iterations == 0,
        "solver.tolerance solver.rho",
        "solver.max_iterations is 0",
    )
    yield (
        all(scheme.compression == "wyner_ziv_pooled" for scheme in schemes),
        "upper_bound",
        "no bound holds for compression wyner_ziv_pooled",
    )
    yield (
        isinstance(study.scenario, FileScenario) and not scheduler.weight_spread,
        "seed",
        "the channels come from a file and scheduler.weight_spread is 0",
    )


def _network(network: Network) -> Iterator[Rule]:
    yield network.sectors == 1, "beamwidth_deg front_to_back_db", "a site has one sector"
    yield (
        network.sites == 1 and network.picos_per_site == 0,
        "association",
        "the sectors of the only site share their shadowing",
    )
    yield network.shadowing_db == 0, "shadowing_correlation association", "there is no shadowing"
    yield network.shadowing_correlation == 1, "association", "all BSs share their shadowing"
    yield network.picos_per_site == 0, _PICO_KEYS, "there are no picos"
    yield (
        network.sites == network.cooperating_sites,
        "outside_users_per_cell",
        "all sites cooperate",
    )


def _file(scenario: FileScenario) -> Iterator[Rule]:
    yield (
        scenario.normalised,
        "power_dbm noise_dbm_per_hz noise_figure_db",
        "the channels are normalised: scenario.snr_db sets their SNR",
    )
    yield (
        scenario.normalised and not scenario.noise_normalised,
        "noise_normalised",
        "scenario.snr_db is set, which implies it",
    )
