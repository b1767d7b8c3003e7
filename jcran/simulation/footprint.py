"""Estimates of a study's memory. They follow the plans that XLA makes for the kernels."""

import math

from jcran.compute import eigen
from jcran.methods import sca
from jcran.model.receivers import few_users
from jcran.optimisation.ascent import blank_history
from jcran.schemes.scheme import Scheme
from jcran.simulation.plan import Plan
from jcran.solvers.fair import MANY_USERS
from jcran.solvers.search import exchanges


def _complex_bytes(plan: Plan) -> int:
    return 16 if plan.double else 8


def channel_bytes(plan: Plan) -> int:
    """The size of a drop's channel, and with pilots of its estimate and covariances too."""
    channel, error = math.prod(plan.source.shape), _error_numbers(plan)
    return 16 * 2 * (channel + error) if error else _complex_bytes(plan) * channel


def _error_numbers(plan: Plan) -> int:
    stations, users, antennas, _ = plan.source.shape
    return stations * users * antennas**2 * bool(plan.source.pilot_count)


def row_bytes(plan: Plan) -> int:
    """The stored size of one drop's results."""
    designs = _design_numbers(plan) * plan.study.save_designs * (plan.source.samples_a_drop - 1)
    loads = plan.source.shape[0] * plan.source.subbands * (plan.source.subbands > 1)
    return (
        8 * (_result_numbers(plan) + designs + loads) * len(plan.cases) * len(plan.fronthaul_mbps)
    )


def solution_bytes(plan: Plan) -> int:
    """What the host holds of one case in work: a schedule's pool, or else each slot's results."""
    designs = _design_numbers(plan) // (plan.slots.count if plan.slots.sharing is None else 1)
    return 16 * (designs + plan.slots.count * _result_numbers(plan, designs=False)) + channel_bytes(
        plan
    )


def draws_bytes(plan: Plan) -> int:
    """The results of one drop's further fading draws and subbands, before they are joined."""
    cases = len(plan.cases) * len(plan.fronthaul_mbps)
    return 8 * _result_numbers(plan) * cases * (plan.source.samples_a_drop - 1)


def _result_numbers(plan: Plan, designs: bool = True) -> int:
    study, (stations, users, *_) = plan.study, plan.source.shape
    numbers = 2 * users + 2 * stations + 4
    if study.solver.history:
        numbers += study.solver.max_iterations + 1
    return numbers + _design_numbers(plan) * (designs and study.save_designs)


def _design_numbers(plan: Plan) -> int:
    """The real numbers in the designs of all slots."""
    stations, users, antennas, user_antennas = plan.source.shape
    of_users = 2 * users * (user_antennas * plan.study.streams + 1)
    if any(scheme.is_downlink for scheme in plan.cases):
        of_users += 2 * stations * antennas * (users * plan.study.streams + stations * antennas)
    return plan.slots.count * (of_users + stations * (2 * antennas**2 + antennas + 1))


def task_bytes(plan: Plan) -> float:
    """What the largest kernel holds for one drop at one capacity."""
    numbers = max(_solver_numbers(plan, scheme) for scheme in plan.cases) + _result_numbers(plan)
    if plan.study.solver.history:
        numbers += len(blank_history(plan.study.solver.max_iterations + 1))
    return _complex_bytes(plan) * numbers


def band_bytes(plan: Plan) -> int:
    """What a CPU's kernel keeps of a wideband problem's further subbands, as it works on one."""
    stations, users, antennas, _ = plan.source.shape

    def numbers(scheme: Scheme) -> int:
        each = 8 * math.prod(plan.source.shape) + 4 * _error_numbers(plan)
        each += 30 * stations * antennas**2
        if scheme.clustered:
            each += users * min((scheme.largest_cluster or stations) * antennas, 2 * users) ** 2
        if scheme.compression_row.side_information or scheme.quantization.quantizer.scalar:
            each += 2 * (stations * antennas) ** 2
        return (plan.joined_samples(scheme) - 1) * each

    return _complex_bytes(plan) * max(map(numbers, plan.cases))


def eigh_scratch_bytes(plan: Plan, tasks: int) -> int:
    """What cuSOLVER takes outside XLA's plan, for the larger of the users' and the BSs' batch."""
    stations, users, antennas, user_antennas = plan.source.shape
    batches = (users, user_antennas), (stations, antennas)
    return _complex_bytes(plan) * max(eigen.scratch_numbers(tasks * n, rows) for n, rows in batches)


def _solver_numbers(plan: Plan, scheme: Scheme) -> float:
    """The complex numbers that a kernel holds. XLA reuses memory, so the largest stage counts."""
    study, (stations, users, antennas, user_antennas) = plan.study, plan.source.shape
    if scheme.is_downlink:  # the references' candidates, or the barrier solver's pairs of rows
        sent, streams = stations * antennas, users * study.streams
        rows = sent + streams * scheme.utility_row.fair
        paired = scheme.downlink_compression.correlated or rows > sent
        solving = 8 * (sent + streams) ** 2 + 3 * stations * rows**2 * paired
        return 4 * users * user_antennas * (sent + streams) + 24 * sent * streams + solving
    if scheme.decoding is not None:  # a few copies of the moments
        return 8 * stations * users**2 + 4 * plan.source.draws_a_block * stations * users * antennas
    method, channel, rows = scheme.method_row, math.prod(plan.source.shape), stations * antennas
    cluster_antennas = (scheme.largest_cluster or stations) * antennas * scheme.clustered
    if not method.cooperative:
        cluster_antennas = antennas

    ascent: float = 7 * channel + 2 * user_antennas**3 * study.streams * users
    ascent += stations * users * user_antennas**2 + 30 * stations * antennas**2
    streams = users * study.streams
    few = few_users.applies(streams, cluster_antennas or rows)
    ascent += 6 * (streams if few and not scheme.compression_row.side_information else rows) ** 2
    ascent += method.extra_numbers(plan.source.shape, scheme.compression_row)
    if cluster_antennas and few:
        ascent += streams**2 * (4 * users + stations)
        ascent += 0 if plan.double else 4 * users * streams * rows
    elif cluster_antennas:
        ascent += 4 * users * cluster_antennas**2
        # Each user's receiver has a term for every other user: in float32, on each antenna.
        ascent += users**2 * (0.5 if plan.double else 2 + 4 * cluster_antennas)

    # In the barrier solver each user's rate is a row, with terms for every user and BS.
    if scheme.utility_row.fair and (users <= MANY_USERS or method is sca.PLAIN):
        of_users = users * user_antennas * (3 * user_antennas + 4 * study.streams)
        ascent += (users + stations) * (of_users + 4 * stations * antennas**2)
        if scheme.quantization.quantizer.scalar:  # the pairs of outputs in `cost_of_beams`
            ascent += 2 * stations * users * (antennas * user_antennas) ** 2
    if scheme.quantization.quantizer.scalar:  # the errors' covariance, and a gradient through it
        ascent = max(ascent, 16 * rows**2 + 8 * users * cluster_antennas**2 + 7 * channel)
    pool = 0 if plan.slots.sharing is None else 2 * _design_numbers(plan) + 2 * plan.slots.count**2

    search, fair = 0, plan.designer(scheme).utility_row.fair
    exchanging = (cluster_antennas or not scheme.receiver_row.concave) and not fair
    if study.solver.effort and "effort" in method.solver_keys and exchanging:
        search = exchanges.working_numbers(rows, users, user_antennas, cluster_antennas)
    error = 3 * _error_numbers(plan) * scheme.csi_row.from_pilots
    return 3 * channel + error + pool + max(ascent, search)
