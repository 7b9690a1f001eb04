"""A user's block with a period moves with its pipeline."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pkf_blocks as pkf
from systems import ModelError, PeriodicSystem


class PhaseAndCount(pkf.Block):
    """Outputs 100 times its phase, plus the number of samples so far."""

    def __init__(self, **timing):
        super().__init__(1, 1, state=[0.0], **timing)

    def update_at(self, phase, state, z, u):
        return state + 1, 100 * phase + state


MONTHLY = PeriodicSystem(0.5, C=1, Q=1, R=1, offset=np.arange(12.0)[:, None], calendar="month")
APRIL_ON = pd.Series(0.0, pd.date_range("2020-04-01", periods=3, freq="MS"))


@pytest.mark.parametrize("timing", [{"period": 12}, {"calendar": "month"}])
def test_dates_move_it_with_its_neighbour(timing):
    found = (PhaseAndCount(**timing) >> pkf.Output(MONTHLY)).run(APRIL_ON)
    assert found.iloc[:, 0].tolist() == [303, 405, 507]


def test_it_reads_dates_alone_if_it_has_a_calendar():
    assert PhaseAndCount(calendar="month").run(APRIL_ON).iloc[:, 0].tolist() == [300, 401, 502]


def test_it_takes_each_rows_own_phase_and_then_counts_on():
    pipeline = pkf.KalmanFilter(MONTHLY) >> PhaseAndCount(period=12)
    assert pipeline.run(np.zeros(3), phase=[7, 2, 11], R=np.ones(3)).ravel().tolist() == [700, 201, 1102]
    pipeline = pickle.loads(pickle.dumps(pipeline))
    assert pipeline.step(0.0)[0] == 3
    assert pipeline.step(0.0, phase=5)[0] == 504


def test_its_state_begins_with_the_phase():
    block = PhaseAndCount(period=3)
    state, out = block.update(np.array([2.0, 7.0]), [0.0], [])
    assert (state.tolist(), out.tolist()) == ([0, 8], [207])
    with pytest.raises(ModelError, match="state is not one"):
        block.state = [3.0, 0.0]


def test_a_period_needs_the_hook():
    class Counting(pkf.Block):
        def update(self, state, z, u):
            return state + 1, z

    with pytest.raises(ModelError, match="must define update_at"):
        Counting(1, 1, state=[0.0], period=12)
