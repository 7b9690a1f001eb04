"""Joint draws of the states, beside statsmodels' simulation smoother, which makes one path a call."""

from timing import faster, in_turns, show  # isort: skip

from functools import partial

import numpy as np
import peers
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE

from pkf_blocks import sample_paths, warm_up


def draws(smoother, count):
    paths = []
    for _ in range(count):
        smoother.simulate()
        paths.append(smoother.simulated_state.T.copy())
    return np.array(paths)


def rows():
    model, z = peers.problem(4, 2, 12, 1000, 0.1)
    warm_up(model)
    peer = MLEModel(z, model.nstates)
    peers.set_up(peer.ssm, model, len(z), None)
    smoother = peer.simulation_smoother(simulation_output=SIMULATION_STATE)
    for count in (1, 200):
        ours = partial(sample_paths, model, z, P0=1, count=count)
        mine, theirs = in_turns(ours, partial(draws, smoother, count), rounds=3)
        yield faster(f"`sample_paths` of 1,000 samples with gaps, count={count}", mine, statsmodels=theirs)


if __name__ == "__main__":
    show(rows())
