"""Running before the full recursion is compiled, and where it cannot be."""

import numpy as np
import pytest
from oracle import close, random_model, record
from test_process import python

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


def test_without_numbas_private_names_the_library_warns_once_and_is_interpreted(tmp_path):
    code = """
        import sys, warnings
        import numba, numba.extending

        del numba.core.typing.templates.AttributeTemplate
        for name in ("cgutils", "codegen"):
            delattr(numba.core, name)
            sys.modules[f"numba.core.{name}"] = None

        import pkf_blocks, systems
        from systems._support import levels

        model = systems.PeriodicSystem(1, C=1, Q=1, R=1)
        with warnings.catch_warnings(record=True) as caught, levels.pinned(levels.GENERAL):
            warnings.simplefilter("always")
            x = pkf_blocks.KalmanFilter(model, P0=1).step(1.0)
            smoothed = pkf_blocks.smooth(model, [1.0, 3.0], P0=1).x_smooth
        assert len(caught) == 1 and "could not compile" in str(caught[0].message), caught
        print(*x, *smoothed[:, 0])
    """
    done = python(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0, done.stderr
    close([float(word) for word in done.stdout.split()], [0.5, 1.0, 2.0])
