"""A method of your own, in plain NumPy, compared with jcran's on the same drops.

    python examples/own_method.py
    jcran 'method=[sca,separate,examples.own_method.water_filling]'

The comparison is fair because every method sees the same problem, fills the same links, and is
scored by the same exact formulas.
"""

import numpy as np
from jaxtyping import Complex

import jcran


def water_filling(
    problem: jcran.Problem, compression: str
) -> tuple[Complex[np.ndarray, "K M d"], Complex[np.ndarray, "L N N"]]:
    """Users send along their strongest directions, and each BS spends its bits as if alone.

    jcran passes the scheme's `compression`, because that parameter has no default.
    """
    whitener = np.linalg.inv(np.linalg.cholesky(problem.noise))
    channel = whitener[:, None] @ problem.channel
    stations, users, antennas, user_antennas = channel.shape

    by_user = channel.swapaxes(0, 1).reshape(users, -1, user_antennas)
    directions = np.linalg.svd(by_user, full_matrices=False).Vh.conj().swapaxes(1, 2)
    amplitude = np.sqrt(np.asarray(problem.power) / problem.streams)
    beamformers = amplitude[:, None, None] * directions[..., : problem.streams]

    signal = (channel @ beamformers).swapaxes(1, 2).reshape(stations, antennas, -1)
    snr, modes = np.linalg.eigh(signal @ signal.conj().swapaxes(1, 2))
    snr, modes = np.maximum(snr[:, ::-1], 1e-12), modes[..., ::-1]
    # Reverse water-filling: a mode gets log2(snr / level) bits, or none if it is below the level.
    capacity = np.minimum(problem.capacity, 200)[:, None]
    level = ((np.log2(snr).cumsum(1) - capacity) / np.arange(1, antennas + 1)).max(1, keepdims=True)
    bits = np.maximum(np.log2(snr) - level, 0)
    gains = np.sqrt((2**bits - 1) / (1 + snr))
    quantizers = gains[..., None] * modes.conj().swapaxes(1, 2) @ whitener

    # Under Wyner-Ziv coding these leave capacity unused, which filling the links puts right.
    return beamformers, np.asarray(jcran.fill_links(problem, beamformers, quantizers, compression))


def main(drops: int = 200) -> None:
    study = jcran.Study(
        jcran.Network(sites=7, cooperating_sites=1, users_per_cell=2),
        schemes=tuple(jcran.Scheme(method) for method in ("sca", "separate", water_filling)),
        fronthaul_mbps=(20, 40, 80, 160),
        drops=drops,
    )
    results = jcran.simulate(study)
    columns = ["scheme", "fronthaul_mbps", "cell_rate_mbps", "gain_low_mbps", "gain_high_mbps"]
    print(jcran.summarize(results)[[*columns, "failed"]].round(2).to_string(index=False))
    jcran.plot_rate_vs_fronthaul(results).figure.savefig("own_method.png")  # type: ignore[union-attr]


if __name__ == "__main__":
    main()
