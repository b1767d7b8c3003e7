"""Random problems, and the textbook formulas in NumPy. Nothing here shares code with jcran."""

import dataclasses
import itertools

import jax
import numpy as np

import jcran

# Clusters for the default shape, of 4 users and 3 BSs.
DISJOINT = np.array([[1, 1, 0], [0, 0, 1], [1, 1, 0], [0, 0, 1]], bool)
OVERLAPPING = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1], [0, 0, 1]], bool)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def adjoint(matrix):
    return matrix.conj().swapaxes(-1, -2)


def arguments(seed, shape=(3, 4, 2, 2), snr_db=15.0):
    """Unequal gains, powers, capacities and weights, and coloured noise, in odd units."""
    rng = np.random.default_rng(seed)
    stations, users, antennas, _ = shape
    colour = gaussian(rng, stations, antennas, antennas)
    gain = 10 ** ((snr_db + rng.uniform(-15, 0, (stations, users, 1, 1))) / 20)
    return {
        "channel": 1e-5 * gain * gaussian(rng, *shape),
        "power": rng.uniform(0.05, 0.2, users),
        "noise": 1e-11 * (np.eye(antennas) + colour @ adjoint(colour) / antennas) / 2,
        "capacity": rng.uniform(2, 8, stations),
        "weights": rng.uniform(0.5, 2, users),
    }


def problem(seed, shape=(3, 4, 2, 2), snr_db=15.0, **changes):
    return jcran.Problem(**arguments(seed, shape, snr_db) | changes)


def estimated(seed, shape=(3, 4, 2, 2), snr_db=15.0, share=0.2, **changes):
    """The arguments with a coloured error, of about this share of each link's gain or less."""
    rng, values = np.random.default_rng([seed, 1]), arguments(seed, shape, snr_db)
    colour = gaussian(rng, *shape[:3], shape[2]) * rng.uniform(0, 1, (*shape[:2], 1, 1))
    gain = (abs(values["channel"]) ** 2).mean((2, 3), keepdims=True)
    return values | {"channel_error": share * gain * colour @ adjoint(colour)} | changes


def noise_under(problem, beamformers):
    if problem.channel_error is None:
        return problem.noise.astype(complex)
    sent = (abs(np.asarray(beamformers, complex)) ** 2).sum((1, 2))
    return problem.noise + np.einsum("k,lkab->lab", sent, problem.channel_error)


def _bits(rows):
    """log2 |I + X X^H| by QR, which stays accurate however the rows are scaled."""
    root = np.linalg.qr(adjoint(np.hstack([rows, np.eye(len(rows))])), mode="r")
    return 2 * np.log2(abs(np.diag(root))).sum()


def entropy(problem, design, stations, users):
    """log2 of the determinant of the covariance that these BSs forward, given the other users."""
    beamformers, quantizers = (np.asarray(part, complex) for part in design)
    stations, users, antennas = list(stations), list(users), problem.channel.shape[2]
    if not stations:
        return 0.0
    noise = np.zeros((len(stations), antennas, len(stations), antennas), complex)
    noise_roots = np.linalg.cholesky(noise_under(problem, beamformers))
    for i, station in enumerate(stations):
        noise[i, :, i] = quantizers[station] @ noise_roots[station]
    signal = np.einsum("lpn,lknm,kmd->lpkd", quantizers, problem.channel, beamformers)
    rows = len(stations) * antennas
    return _bits(
        np.hstack([signal[stations][:, :, users].reshape(rows, -1), noise.reshape(rows, -1)])
    )


def score(problem, solution, compression="single_user", receiver="sic"):
    """Rates and loads in bits. SIC and Wyner-Ziv work within a cluster."""
    design = solution.beamformers, solution.quantizers
    stations, users = problem.channel.shape[:2]
    clusters = np.ones((users, stations), bool) if problem.clusters is None else problem.clusters
    rates, loads, decoded = np.zeros(users), np.zeros(stations), []
    for k in solution.decoding_order:
        group = np.flatnonzero(clusters[k])
        cancelled = [j for j in decoded if receiver == "sic" and (clusters[j] == clusters[k]).all()]
        left = [j for j in range(users) if j not in cancelled]
        rates[k] = entropy(problem, design, group, left)
        rates[k] -= entropy(problem, design, group, [j for j in left if j != k])
        decoded.append(k)
    order = list(solution.decompression_order)
    for i, station in enumerate(order):
        known = [m for m in order[:i] if (clusters[:, m] & clusters[:, station]).any()]
        known = [] if compression == "single_user" else known
        loads[station] = entropy(problem, design, [*known, station], range(users))
        loads[station] -= entropy(problem, design, known, range(users))
    return rates, loads


def assert_feasible(problem, solution, compression="single_user", receiver="sic", atol=1e-6):
    """The design is finite and feasible, and its rates and loads are reported truthfully."""
    assert solution.status != jcran.Status.FAILED
    assert np.isfinite(solution.beamformers).all() and np.isfinite(solution.quantizers).all()
    rates, loads = score(problem, solution, compression, receiver)
    np.testing.assert_allclose(solution.rates, rates, rtol=0, atol=atol)
    np.testing.assert_allclose(solution.fronthaul, loads, rtol=0, atol=atol)
    assert ((abs(solution.beamformers) ** 2).sum((1, 2)) <= problem.power * (1 + atol)).all()
    excess = (loads - problem.capacity)[solution.decompression_order]
    assert (np.cumsum(excess) if compression == "wyner_ziv_pooled" else excess).max() <= atol
    assert problem.total_capacity is None or loads.sum() <= problem.total_capacity + atol


def assert_feasible_baseline(problem, solution, receiver, atol=1e-6):
    """Each user has its rate at its own BS, cut in proportion where that BS's link is full."""
    assert solution.status != jcran.Status.FAILED
    assert ((abs(solution.beamformers) ** 2).sum((1, 2)) <= problem.power * (1 + atol)).all()
    transparent = 1e6 * np.linalg.inv(np.linalg.cholesky(problem.noise))
    unquantized = dataclasses.replace(solution, quantizers=transparent)
    uncapped = np.maximum(score(problem, unquantized, receiver=receiver)[0], 1e-300)
    offered = uncapped @ problem.clusters
    carried = np.minimum(offered, problem.capacity)
    shares = problem.clusters @ (carried / np.maximum(offered, 1e-300))
    np.testing.assert_allclose(solution.rates, uncapped * shares, rtol=0, atol=atol)
    np.testing.assert_allclose(solution.fronthaul, carried, rtol=0, atol=atol)


def objective(problem, solution):
    return (problem.weights * solution.rates).sum(-1)


def utility(name, weights, rates):
    weights, rates = weights[weights > 0], rates[weights > 0]
    return (weights @ np.log(rates)) if name == "log" else (rates / weights).min()


def stacked(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def vector_channels(problem):
    """For users of one antenna: a column each, in white noise and at full power."""
    white = np.linalg.inv(np.linalg.cholesky(problem.noise))[:, None] @ problem.channel
    return np.vstack(white[..., 0].swapaxes(1, 2)) * np.sqrt(problem.power)


def balanced_rate(problem):
    """The max-min rate of the linear receiver without fronthaul limits, by p <- p / SINR."""
    channels = vector_channels(problem)
    power = np.ones(channels.shape[1])
    for _ in range(2000):
        covariance = np.eye(len(channels)) + (channels * power) @ adjoint(channels)
        caught = power * (channels.conj() * np.linalg.solve(covariance, channels)).sum(0).real
        sinr = caught / (1 - caught)
        power = power / sinr / (power / sinr).max()
    return np.log2(1 + sinr.min())


def symmetric_capacity(problem):
    """The highest rate that all users can have at once on the multiple-access channel."""
    channels = vector_channels(problem)
    users = range(channels.shape[1])
    sets = (chosen for size in users for chosen in itertools.combinations(users, size + 1))
    return min(_bits(channels[:, chosen]) / len(chosen) for chosen in sets)


def water_filling_capacity(problem):
    """The MAC sum capacity in bits, by iterative water-filling."""
    white = np.linalg.inv(np.linalg.cholesky(problem.noise))[:, None] @ problem.channel
    channels = [np.vstack(white[:, k]) * np.sqrt(power) for k, power in enumerate(problem.power)]
    heard = [0 * h @ adjoint(h) for h in channels]
    for _ in range(300):
        for k, h in enumerate(channels):
            others = np.eye(len(h)) + sum(heard) - heard[k]
            gains, modes = np.linalg.eigh(adjoint(h) @ np.linalg.solve(others, h))
            floors = 1 / np.maximum(gains, 1e-30)
            level = ((1 + np.cumsum(floors[::-1])) / np.arange(1, len(gains) + 1)).min()
            heard[k] = (h @ modes * np.maximum(level - floors, 0)) @ adjoint(h @ modes)
    return np.linalg.slogdet(np.eye(len(heard[0])) + sum(heard))[1] / np.log(2)
