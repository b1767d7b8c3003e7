"""What is doubtful about a study before it runs, and why its drops failed after."""

from typing import NamedTuple

import numpy as np

from jcran.methods.own import OwnMethod
from jcran.model.reception import MOST_SNR_DB
from jcran.model.scoring import MOST_OVERLOAD_BITS
from jcran.schemes.scheme import Scheme
from jcran.simulation import bit_steps
from jcran.simulation.checkpoint import Chunks
from jcran.simulation.chunk import NOT_RUN, ChunkSolver
from jcran.simulation.plan import Plan
from jcran.solution import Status


class Failures(NamedTuple):
    """Counts of cases, a case being one scheme at one capacity on one drop."""

    failed: int
    run: int
    cause: str

    def warnings(self) -> list[str]:
        text = f"{self.failed} of {self.run} cases failed, and have NaN for rates: {self.cause}"
        return [text] * bool(self.failed)


def narrow_link_warnings(solver: ChunkSolver, trained: bool) -> list[str]:
    """What schemes need whose fewest integer bits do not fit a link. Equal needs share a warning.

    `trained` picks the schemes whose split is trained, and so is known only later, or the others.
    """
    names: dict[str, list[str]] = {}
    for scheme in solver.plan.cases:
        picked = trained == (scheme.split_row.trained_by is not None)
        integer_bits = scheme.quantization.quantizer.integer_bits
        if picked and integer_bits and (text := _narrow_links(solver, scheme)):
            names.setdefault(text, []).append(scheme.name)
    return [f"{', '.join(each)} need{'s' * (not each[1:])} {text}" for text, each in names.items()]


def _narrow_links(solver: ChunkSolver, scheme: Scheme) -> str | None:
    plan, capacities = solver.plan, solver.capacities_mbps(scheme)
    least = np.array([steps[0] for steps in bit_steps.link_steps_mbps(plan, scheme)])
    least /= plan.joined_samples(scheme)
    if shared := scheme.split_row.per_drop:
        capacities, least = capacities.sum(1, keepdims=True), least[:1]
    narrow = (capacities > 0) & (capacities * (1 + 1e-12) < least)
    if not (affected := narrow.any(1)).any():
        return None
    counts, means = narrow[affected].sum(1), np.array(plan.cases[scheme])[affected]
    links = f"{'up to ' * bool(np.ptp(counts))}{counts.max()} of the {narrow.shape[1]} links"
    text = (
        f"{bit_steps.rounded_up(least[narrow.any(0)].max()):.12g} Mbps "
        f"{'in all' if shared else 'on a link'} for the "
        f"fewest bits, so {'no link carries anything' if shared else f'nothing is sent on {links}'}"
        f" at fronthaul_mbps {', '.join(f'{mean:g}' for mean in means)}"
    )
    if scheme.split_row.trained_by is not None:
        return text
    shares = plan.link_shares(scheme)
    enough = least[0] / len(shares) if shared else (least[shares > 0] / shares[shares > 0]).max()
    return f"{text}. Raise it to at least {bit_steps.rounded_up(enough):.12g}"


def count_failures(plan: Plan, chunks: Chunks) -> Failures:
    """The cause is that of the first drop to fail."""
    failed, run, cause = 0, 0, ""
    for span in chunks.spans():
        status = chunks.load(span, only="status")["status"]
        lost = status == Status.FAILED
        failed, run = failed + int(lost.sum()), run + int((status != NOT_RUN).sum())
        if failed and not cause:
            first = tuple(np.argwhere(lost)[0])
            overload_mbps = chunks.load(span, only="overload_mbps")["overload_mbps"][first]
            scheme = list(plan.cases)[first[1]]
            cause = _cause(plan, scheme, span[0] + int(first[0]), float(overload_mbps))
    return Failures(failed, run, cause)


def _cause(plan: Plan, scheme: Scheme, index: int, overload_mbps: float) -> str:
    drop = plan.source.draw(index, index + 1)
    if np.isnan(drop.channel).any():
        return f"in drop {index} a cell could not be filled with users"
    with np.errstate(all="ignore"):
        gain = (np.abs(np.asarray(drop.channel[0], complex)) ** 2).sum((1, 3)).max(1)
        snr_db = 10 * np.log10((gain * float(drop.power_mw[0]) / drop.noise_mw[0]).max())
    precision = plan.study.precision
    advice = "" if plan.double else ", or set precision=float64"
    # Beamforming and a link's own scaling can lift what is forwarded a few dB above this SNR.
    if not snr_db < MOST_SNR_DB[precision] - 10:
        return (
            f"drop {index} has an SNR of {snr_db:.0f} dB at one antenna, and past "
            f"{MOST_SNR_DB[precision]} dB rounding would falsify rates in {precision}. "
            f"Lower the SNR (scenario.power_dbm, or a file's scale) or fronthaul_mbps{advice}"
        )
    if isinstance(scheme.method_row, OwnMethod):
        fault = "is over a user's power limit" + ", or is missing in a slot" * (
            plan.slots.count > 1
        )
        if np.isnan(overload_mbps):
            fault = "is missing, or holds NaN"
        elif overload_mbps > MOST_OVERLOAD_BITS[precision] * plan.study.scenario.bandwidth_mhz:
            fault = f"is {overload_mbps:.3g} Mbps over a capacity: see jcran.fill_links"
        return f"the design of {scheme.name} for drop {index} is infeasible, since it {fault}"
    return (
        f"the solver broke down numerically on drop {index}, whose SNR reaches {snr_db:.0f} dB. "
        f"Look for extreme values among the weights, the capacities and the link budget{advice}"
    )
