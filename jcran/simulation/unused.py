"""Which keys have no effect on a study, and warnings for those that were set all the same."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping

from jcran.methods import METHODS, readers_of
from jcran.network.parameters import FileScenario, Network
from jcran.schemes.scheme import Scheme
from jcran.schemes.splits import SPLITS
from jcran.simulation.plan import Plan
from jcran.simulation.schedulers import SCHEDULERS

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
    found: dict[str, str] = {}
    for scheme in plan.asked:
        for key, reason in scheme.unused_keys().items():
            value, used = getattr(scheme, key), {getattr(each, key) for each in plan.cases}
            if value not in used and value != getattr(Scheme, key):
                found.setdefault(key, reason + f" where {key} is {value}" * (len(used) > 1))
    return found


def _study(plan: Plan) -> Iterator[Rule]:
    study, schemes, scheduler = plan.study, list(plan.cases), plan.study.scheduler
    for kind in SCHEDULERS.values():
        keys = (
            f"scheduler.{key}" for key in kind.keys if key not in SCHEDULERS[scheduler.kind].keys
        )
        yield True, " ".join(keys), f"scheduler.kind is {scheduler.kind}"
    splits = [scheme.split_row for scheme in schemes]
    yield (
        not any(split.trained_by for split in splits),
        "training_drops",
        f"no scheme has split {SPLITS.names(lambda split: split.trained_by)}",
    )
    yield (
        study.fronthaul_shares is not None,
        "scenario.pico_fronthaul_ratio",
        "fronthaul_shares is set",
    )
    yield (
        not any(split.as_given for split in splits),
        "fronthaul_shares scenario.pico_fronthaul_ratio",
        f"no scheme has split {SPLITS.names(lambda split: split.as_given)}",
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
