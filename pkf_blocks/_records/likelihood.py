"""The exact Gaussian log-likelihood of a record."""

import contextlib
from typing import Any

from numpy.typing import ArrayLike

from systems import PeriodicSystem
from systems._support import arguments as read
from systems._support.arguments import check_model

from .._filters import passes
from .._filters.chandrasekhar import ChandrasekharFilter, pays
from .._filters.tables import is_wide
from .._kernels.codes import SCORE, WHOLE
from .._running import samples
from .._running.reading import read_record
from .._running.samples import Signal, length
from .fitted import Fitted, unpacked


def loglikelihood(
    model: PeriodicSystem | Fitted,
    z: Signal,
    u: Signal | None = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | str | None = None,
    *,
    phase: ArrayLike | None = None,
    R: Signal | None = None,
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
    model, z, u, x0, P0, phase, R, form
        As for `estimate`.
    method : "auto", "kalman" or "chandrasekhar"
        "auto" takes Chandrasekhar's recursions where they are cheaper, the start is stationary and
        the record has no gaps.
    steady : bool, optional
        Whether "kalman" solves for the steady gains, to move to them. By default, for long records.
    """
    system, u, x0, P0 = unpacked(model, z, u, x0, P0)
    read.choice(method, "method", ("auto", "kalman", "chandrasekhar"))
    read.choice(form, "form", passes.FORMS)
    check_model(system)

    def total(block: Any) -> float:
        record = read_record(block, z, u, phase, R)
        return passes.forward(block, record.start(block), record, WHOLE | SCORE)

    def by_chandrasekhar() -> float:
        if system.calendar is None or phase is not None or R is not None:
            return total(ChandrasekharFilter(system, x0, P0))
        record = read_record(passes.Pass(system, None, 1.0, hands_over=False), z, u)
        if record.own_phases() is not None:
            problem = 'has dates that skip or repeat a phase, which only method="kalman" can follow.'
            raise samples.SampleError("z", (), problem)
        block = ChandrasekharFilter(system.shift(record.first) if record.first else system, x0, P0)
        return passes.forward(block, block.state, record, WHOLE | SCORE)

    if method == "chandrasekhar":
        return by_chandrasekhar()
    stationary = P0 is None or (isinstance(P0, str) and P0 == "stationary")
    if method == form == "auto" and stationary and phase is None and R is None and pays(system, length(z)):
        # At a gap or a fault, start again on the full recursion, which takes the one and reports the other.
        with contextlib.suppress(samples.SampleError):
            return by_chandrasekhar()
    steady = passes.is_long(system, length(z)) and R is None if steady is None else bool(steady)
    return passes.carefully(total, system, x0, P0, form, hands_over=steady and not system._once(is_wide))
