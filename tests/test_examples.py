import io

import known_results
import matplotlib.pyplot as plt
import pandas as pd
import pytest

from examples import access_points, learned_design, own_method


def test_the_competitor_is_feasible_and_lies_between_separate_and_joint_design(in_tmp_path, capsys):
    own_method.main(drops=12)
    plt.close("all")
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), sep=r"\s+")
    joint, separate, own = table[table.fronthaul_mbps == 20].cell_rate_mbps
    assert separate < own < joint and len(table) == 12 and not table.failed.any()


@pytest.mark.slow
def test_among_many_access_points_only_small_cells_are_held_to_one_link_a_user(in_tmp_path):
    curves = known_results.curves(access_points.main((4, 16, 32), drops=4))
    plt.close("all")
    assert list(curves) == ["inverse_gain", "L-MMSE", "Small cells"]
    stations, rates = curves["Small cells"]
    assert stations.tolist() == [4, 16, 32]
    assert rates[2] <= 8 * 1200 / 32 < min(rates[0], curves["L-MMSE"][1][2])


@pytest.mark.slow
def test_training_raises_the_share_of_sca():
    shares = learned_design.main(steps=150, drops=128)
    assert 0.7 < shares["untrained"] < shares["trained"] - 0.02 < 1
