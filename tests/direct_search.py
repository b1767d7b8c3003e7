"""The cheapest fronthaul for single-antenna users, by SciPy and the textbook formulas alone."""

import numpy as np
import scipy.optimize


def least_cost(problem, targets, cost, starts=8):
    """For the linear receiver and single-user compression. inf if no start ends feasible."""
    channel, power = problem.channel[..., 0].swapaxes(1, 2), problem.power
    stations, antennas, users = channel.shape
    rng, eye, best = np.random.default_rng(0), np.eye(antennas), np.inf

    def margins(x):
        shares, added, parts = np.split(x, [users, users + stations])
        real, imaginary = parts.reshape(2, stations, antennas, antennas)
        quantizers = real + 1j * imaginary
        signal = quantizers @ channel * np.sqrt(power * np.exp(shares))
        noise = eye + quantizers @ problem.noise @ quantizers.conj().swapaxes(1, 2)
        loads = np.linalg.slogdet(noise + signal @ signal.conj().swapaxes(1, 2))[1] / np.log(2)
        gram = (signal.conj().swapaxes(1, 2) @ np.linalg.solve(noise, signal)).sum(0)
        rates = -np.log2(np.diag(np.linalg.inv(np.eye(users) + gram)).real)
        return np.concatenate([rates - targets, problem.capacity + added - loads])

    size = 2 * stations * antennas**2
    for _ in range(starts):
        x = np.concatenate([-rng.random(users), np.full(stations, 8), rng.standard_normal(size)])
        found = scipy.optimize.minimize(
            lambda x: cost @ x[users : users + stations],
            x,
            method="SLSQP",
            bounds=[(-20, 0)] * users + [(0, None)] * stations + [(None, None)] * size,
            constraints={"type": "ineq", "fun": margins},
            options={"maxiter": 400, "ftol": 1e-9},
        )
        best = min(best, found.fun) if margins(found.x).min() > -1e-6 else best
    return best
