"""The exact Gaussian log-likelihood of a record."""

import contextlib

from numpy.typing import ArrayLike

from systems import ModelError, NonlinearModel, PeriodicSystem
from systems._support import arguments as read

from .._filters import chandrasekhar, passes
from .._filters.exact import ExactRecursion
from .._filters.linearisations import METHODS
from .._filters.tables import is_wide
from .._kernels.codes import SCORE, WHOLE
from .._running import samples
from .._running.reading import read_for_model
from .._running.samples import Signal
from . import nonlinear
from .fitted import Fitted, method_for, unpacked


def loglikelihood(
    model: PeriodicSystem | NonlinearModel | Fitted,
    z: Signal,
    u: Signal | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    phase: ArrayLike | None = None,
    R: Signal | None = None,
    times: ArrayLike | None = None,
    method: str = "auto",
    form: str = "auto",
    steady: bool | None = None,
) -> float:
    """The log density of the samples that are present. With innovations e[k] of covariance S[k]::

        -1/2 sum_k (log det(2 pi S[k]) + e[k]' S[k]^-1 e[k])

    A noise-free channel that the others determine adds nothing. After a diffuse start it is Durbin and
    Koopman's diffuse likelihood. Memory does not grow with the record.

    Parameters
    ----------
    model, z, u, x0, P0, phase, R, times, form
        As for `estimate`.
    method : "auto", "kalman" or "chandrasekhar"
        "auto" takes Chandrasekhar's recursions where they are cheaper, the start is stationary and
        the record has no gaps. For a `NonlinearModel` it is "extended" (the default) or "unscented", and
        the result is that filter's Gaussian approximation.
    steady : bool, optional
        Whether "kalman" solves for the steady gains, to move to them. By default, for long records.
    """
    system, u, x0, P0 = unpacked(model, z, u, x0, P0)
    if isinstance(system, NonlinearModel):
        record = read_for_model(system, z, u, phase, R, times)
        chosen = method_for(model, None if isinstance(method, str) and method == "auto" else method)
        return nonlinear.loglikelihood(nonlinear.NonlinearProblem(system, record, x0, P0, chosen, form))
    if not (isinstance(method, str) and method in METHODS):  # which on a linear model are the exact filter
        read.choice(method, "method", ("auto", "kalman", "chandrasekhar"))
    read.choice(form, "form", passes.FORMS)
    record = read_for_model(system, z, u, phase, R, times)

    def by_chandrasekhar() -> float:
        if record.own_phases() is not None:
            problem = 'has dates that skip or repeat a phase, which only method="kalman" can follow.'
            raise samples.SampleError("z", (), problem)
        return chandrasekhar.loglikelihood(system, x0, P0, record)

    def by_kalman(exact: ExactRecursion) -> float:
        return passes.forward(exact, exact.start(record.first), record, WHOLE | SCORE)

    by_row = [
        keyword for keyword, value in {"phase": phase, "R": R, "times": times}.items() if value is not None
    ]
    if method == "chandrasekhar":
        if by_row:
            raise ModelError(
                f'ChandrasekharFilter cannot take {by_row[0]}=. Use method="kalman", since KalmanFilter '
                "works out its gains for each sample."
            )
        return by_chandrasekhar()
    stationary = P0 is None or (isinstance(P0, str) and P0 == "stationary")
    if method == form == "auto" and stationary and not by_row and chandrasekhar.pays(system, len(record.z)):
        # At a gap or a fault, start again on the full recursion, which takes the one and reports the other.
        with contextlib.suppress(samples.SampleError):
            return by_chandrasekhar()
    steady = passes.is_long(record, system) and R is None if steady is None else bool(steady)
    hands_over = steady and not system._once(is_wide)
    return passes.run_with_sqrt_fallback(by_kalman, system, x0, P0, form, hands_over=hands_over)
