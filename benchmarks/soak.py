"""A hundred million samples with gaps: memory must stay flat, and nothing may drift."""

from timing import Row, show  # isort: skip

import tracemalloc

import numpy as np
import peers
import psutil

from pkf_blocks import KalmanFilter, warm_up

PIECES, STEPS, TAIL = 100, 1_000_008, 2_400  # whole periods


def rows():
    model = peers.problem(4, 2, 12, 1)[0]
    block, rng, errors, resident = KalmanFilter(model, P0=1), np.random.default_rng(0), [], []
    warm_up(block)
    for piece in range(PIECES):
        z = model.simulate(STEPS, rng=rng).z
        # Frequent gaps keep it on the full recursion, and rare ones make it hand over again and again.
        z[rng.random(z.shape) < (0.1, 0.001)[piece % 2]] = np.nan
        tracemalloc.start()
        out = block.run(z)
        extra = tracemalloc.get_traced_memory()[1] - out.nbytes
        tracemalloc.stop()
        # The filter forgets, so a fresh one from statsmodels on the last samples must end at the same place.
        fresh = next(peers.statsmodels_modes(model, z[-TAIL:])).filter()
        pairs = (out[-1], fresh.filtered_state[:, -1]), (block.P, fresh.predicted_state_cov[:, :, -1])
        errors.append(max(np.abs(ours - theirs).max() / np.abs(theirs).max() for ours, theirs in pairs))
        resident.append(psutil.Process().memory_info().rss)
    growth = (max(resident[-10:]) - max(resident[:10])) / 2**20
    measured = f"x and P within {max(errors):.0e} of a fresh statsmodels filter at {PIECES} checks"
    yield Row("Soak, 1e8 samples with gaps (4, 2, 12)", measured, "no drift", max(errors) < 1e-12)
    measured = f"the process grew by {growth:.0f} MiB; a run holds {extra / 2**10:.0f} KiB beside its output"
    yield Row("Soak, memory", measured, "flat", growth < 32)


if __name__ == "__main__":
    show(rows())
