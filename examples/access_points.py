"""How many APs should share 1.2 Gbps of fronthaul? Run it with python examples/access_points.py."""

from typing import Any

import matplotlib.pyplot as plt

import jcran


def inverse_gain(problem: jcran.Problem, gains: Any) -> tuple[Any, Any]:
    """Strong users turn their power down, by the fourth root of their total large-scale gain."""
    power = problem.power * (gains.sum(0).min() / gains.sum(0)) ** 0.25
    beamformers = power[:, None, None] ** 0.5
    return beamformers, jcran.fill_links(problem, beamformers)


def main(stations: tuple[int, ...] = (4, 8, 16, 32), drops: int = 32) -> Any:
    network = jcran.CellFree(users=8, side_m=500, pilot_length=4, fading_draws=64)
    methods = inverse_gain, "l_mmse", "small_cells"
    schemes = tuple(jcran.Scheme(each, receiver="mmse", clustering="dcc") for each in methods)
    study = jcran.Study(network, schemes, total_fronthaul_mbps=(1200,), drops=drops)
    axes = jcran.plot_sweep(jcran.sweep(study, stations=stations))
    plt.savefig("access_points.png")
    return axes


if __name__ == "__main__":
    main()
