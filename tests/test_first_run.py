"""Until the full recursion is compiled, it takes only the rows that the steady gains cannot."""

import numpy as np
import pytest
from oracle import close, random_model, record

from pkf_blocks import KalmanFilter, estimate, loglikelihood
from pkf_blocks._kernels.kalman import kalman
from systems._support import levels


@pytest.mark.parametrize("own_phases", [False, True])
def test_the_steady_kernel_takes_the_rows_between_gaps(own_phases, monkeypatch):
    model = random_model(0, radius=0.5)
    z, u = record(model, 900)
    z[[300, 301, 703]] = np.nan
    phase = (np.arange(900) + (np.arange(900) > 500)) % 3 if own_phases else None
    z = np.where(np.isnan(z) & own_phases, 0.3, z)
    expected = estimate(model, z, u, P0=1.0, phase=phase)  # by the full recursion throughout
    steps, function = [], kalman.function
    monkeypatch.setattr(kalman, "function", lambda *given: steps.append(given[-2]) or function(*given))
    monkeypatch.setattr(kalman, "_runners", {})
    with levels.pinned(levels.INTERPRETED):
        close(KalmanFilter(model, P0=1.0).run(z, u, phase=phase), expected.x_filt)
        assert 0 < sum(steps) < 300
        close(loglikelihood(model, z, u, P0=1.0, phase=phase, steady=True), expected.loglik)
