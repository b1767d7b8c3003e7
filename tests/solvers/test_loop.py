from collections import Counter as Tally
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jcran.compute import loops


class Counter(NamedTuple):
    count: jax.Array
    done: jax.Array

    @property
    def usual(self):
        return self.count % 17 != 16


def count_up(limit, state):
    return Counter(state.count + 1, state.count + 1 >= limit)


def count_up_if_usual(limit, state):
    return count_up(limit, state._replace(count=state.count + 1000 * ~state.usual))


def pooled(limits, lanes, usual_step=None):
    """How often all lanes ran each kind of step, idle ones included."""
    passes = Tally()

    def counted(kind, step):
        def run(limit, state):
            jax.debug.callback(lambda: passes.update([kind]))
            return step(limit, state)

        return step and run

    steps = counted("general", count_up), counted("usual", usual_step)
    start = Counter(jax.numpy.zeros(len(limits), int), jax.numpy.zeros(len(limits), bool))
    state = loops.run_pool(*steps, jax.numpy.array(limits), start, lanes)
    assert_array_equal(state.count, limits)
    jax.effects_barrier()
    return passes


LIMITS = np.ceil(20 * np.exp(0.6 * np.random.default_rng(0).standard_normal(203))).astype(np.int32)


@pytest.mark.parametrize(("drops", "lanes"), [(5, 1), (64, 8), (203, 26)])
def test_slow_drops_do_not_hold_the_batch(drops, lanes):
    limits = LIMITS[:drops]
    spent = lanes * pooled(limits, lanes)["general"]
    assert 1 - limits.mean() / limits.max() > 0.25 >= 1 - limits.sum() / spent


def test_no_drop_queues_while_a_lane_is_free():
    assert pooled(LIMITS, 256)["general"] == LIMITS.max()


@pytest.mark.parametrize("lanes", [26, 256])
def test_the_general_step_is_rare_but_serves_all_who_need_it(lanes):
    passes = pooled(LIMITS, lanes, count_up_if_usual)
    assert 0 < 4 * passes["general"] < passes["usual"]
    assert pooled(np.minimum(LIMITS, 16), lanes, count_up_if_usual)["general"] == 0
