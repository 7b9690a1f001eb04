"""Steady-state filters and regulators."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._equations import lyapunov, solver
from .._equations.multipliers import product_eigenvalues, stable
from .._equations.riccati import Problem
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support.arguments import check_model
from .._support.errors import ModelError, check_size
from .._support.labels import aligned
from .._support.linalg import Array, cleared, preceding, symmetric
from .results import ErrorCovariance, Regulator, SteadyState

_STILL_WORKS = " KalmanFilter runs without a steady state."
_FILTER = solver.Wording(
    unseen="The model is not detectable: its multiplier {} is not stable, and is unseen by the sampled rows "
    "of C. Measure that mode or remove it." + _STILL_WORKS,
    unexcited="No stabilising steady state: the multiplier {} lies on the unit circle and is unexcited by "
    "the process noise, so its gain decays to zero. Add noise to that mode in Q." + _STILL_WORKS,
    zero="No stabilising steady state: the closed-loop multiplier {} stays on the unit circle, unexcited, "
    "because the noise model has a zero there. Add independent measurement noise to R." + _STILL_WORKS,
)
_REGULATOR = solver.Wording(
    unseen="The model is not stabilizable: its multiplier {} is not stable, and is unexcited by B. "
    "Add an input that moves that mode, or remove it.",
    unexcited="No stabilising regulator: the multiplier {} lies on the unit circle and is unseen by the "
    "cost. Give that mode some weight in Q.",
    zero="No stabilising regulator: the closed-loop multiplier {} stays on the unit circle, because the "
    "cost has a zero there. Add weight to R or Q.",
)


def _corrected(problem: Problem, P: Array, gain: Array) -> Array:
    """Joseph's form: right for any gain, and free of cancellation."""
    keep = np.eye(P.shape[1]) - gain @ problem.C
    return symmetric(keep @ P @ keep.mT + gain @ problem.R @ gain.mT)


def steady_state(model: PeriodicSystem, method: str = "auto") -> SteadyState:
    """Steady gains and covariances: the stabilising periodic solution of::

        P[k+1] = A P A' + G Q G' - (A P C' + G N) (C P C' + R)^-1 (A P C' + G N)'

    It exists if the model is detectable and the noise excites every mode on the unit circle;
    otherwise `NoSteadyStateError` names the multiplier at fault.

    Parameters
    ----------
    model : PeriodicSystem
    method : "auto", "circulant", "lifted" or "structured"
        slycot's DARE on the circulant form (order n p) or on the lifted form (order n), or doubling,
        which is linear in p. "auto" takes the first for small n p, else the last. Each result is
        refined by Newton's method and checked.

    Returns
    -------
    SteadyState
    """
    problem = check_model(model)._problem()
    (P, gains, residual, _), used = solver.solve(problem, method, _FILTER)
    return SteadyState(
        P_pred=cleared(P),
        P_filt=cleared(_corrected(problem, P, gains[0])),
        filter_gain=gains[0],
        predictor_gain=gains[1],
        innovation_cov=cleared(symmetric(model.C @ P @ model.C.mT) + model.R),
        multipliers=product_eigenvalues(problem.closed_loop(gains[1])),
        residual=residual,
        method=used,
        _model=model,
    )


def read_weights(
    model: PeriodicSystem, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None
) -> dict[str, Array]:
    """The weights of a cost by name, each constant or per phase."""
    n, r = check_model(model).nstates, model.ninputs
    if r == 0:
        raise ModelError("model has no inputs to feed back to; give it a B matrix.")
    states, inputs = model.state_labels, model.input_labels
    return {
        "Q": read.covariances(aligned(Q, "Q", states, states), "Q", n),
        "R": read.covariances(aligned(R, "R", inputs, inputs), "R", r),
        "N": read.matrices(0 if N is None else aligned(N, "N", states, inputs), "N", n, r),
    }


def lqr(
    model: PeriodicSystem, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None, *, method: str = "auto"
) -> Regulator:
    """The state feedback u = -gain[k] x that minimises the sum of x' Q x + u' R u + 2 x' N u.

    Parameters
    ----------
    model : PeriodicSystem
        Only A and B are used.
    Q, R, N : (n, n), (r, r), (n, r)
        Weights, constant or per phase; their period may be a multiple of the model's. A scalar Q or R
        is that multiple of the identity.
    method : str
        As for `steady_state`, which solves the dual problem.

    Returns
    -------
    Regulator
        ``gain`` (p, r, n), ``cost`` (p, n, n) and ``multipliers``, with ``plot()`` and ``to_pandas()``.
    """
    weights = read_weights(model, Q, R, N)
    period = read.common_period(weights)
    if period % model.period:
        period = read.common_period({"model": model.A} | weights)
    A, B, state, effort, cross = (read.repeated(M, period) for M in (model.A, model.B, *weights.values()))
    state, cross, effort = read.correlated(
        state, cross, effort, "The weight [[Q, N], [N', R]]", "Make N smaller.", read.precision(Q, R, N)
    )
    # The regulator is the filter of the transposed model with time reversed.
    dual = Problem(*(M[::-1] for M in (A.mT, B.mT, state, effort, cross)))
    solution, _ = solver.solve(dual, method, _REGULATOR)
    gain = solution.gains[1, ::-1].mT.copy()
    return Regulator(gain, preceding(solution.P[::-1]), product_eigenvalues(A - B @ gain), model)


def lqg(
    model: PeriodicSystem, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None, *, predictor: bool = False
) -> PeriodicSystem:
    """The steady filter and the regulator of `model` as one system, from z - offset to u::

        u[k] = -gain[k] x[k|k]

    The minus sign is inside, so the closed loop is ``model.feedback(controller, sign=1)``. Its
    multipliers are those of `lqr` and of `steady_state`. The filter takes u to reach the plant
    unchanged; for a reference see `servo`, and for a limit on u `pkf_blocks.Controller`.

    Parameters
    ----------
    model : PeriodicSystem
        Its noise sets the filter.
    Q, R, N : (n, n), (r, r), (n, r)
        The weights of the cost, as for `lqr`.
    predictor : bool
        Feed back x[k|k-1], which leaves a whole step for computing u.

    Returns
    -------
    PeriodicSystem
        Without noise. Its state is x[k|k-1].
    """
    gain = lqr(model, Q, R, N).gain
    return compensator(steady_state(model), gain, predictor)


def compensator(design: SteadyState, gain: Array, predictor: bool) -> PeriodicSystem:
    """The steady filter with u = -gain[k] xhat fed back to it, from z - offset to u."""
    model, estimator = design._model, design.estimator(predictor)
    A, B, C, D = (read.repeated(getattr(estimator, key), len(gain)) for key in "ABCD")
    m = model.noutputs
    # Where the plant has a D, x[k|k] depends on the u that is computed from it.
    loop = np.eye(model.ninputs) + gain @ D[:, :, m:]
    if (singular := np.abs(np.linalg.eigvals(loop)).min(axis=1) < 1e-12).any():
        raise ModelError(
            f"In phase {singular.argmax()}, the model's D makes u = -gain x[k|k] a loop with no solution. "
            "Pass predictor=True."
        )
    feedback = -np.linalg.solve(loop, gain)
    C, D = feedback @ C, feedback @ D[:, :, :m]
    return PeriodicSystem(
        A + B[:, :, m:] @ C,
        B[:, :, :m] + B[:, :, m:] @ D,
        C,
        D,
        inputs=model.output_labels,
        outputs=model.input_labels,
        states=estimator.state_labels,
        **model._timing(len(gain)),
    )


def error_covariance(true_model: PeriodicSystem, design: SteadyState) -> ErrorCovariance:
    """The real errors when gains K designed for other noise run on `true_model`::

        P[k+1] = (A - K C) P (A - K C)' + G Q G' + K R K' - G N K' - K N' G'

    Parameters
    ----------
    true_model : PeriodicSystem
    design : SteadyState
        From a model with the same A and C; Q, R, G and N may differ. A wrong B, D or offset would
        bias the estimate, which a covariance does not show.

    Returns
    -------
    ErrorCovariance
        ``P_pred`` and ``P_filt``, each (p, n, n), with ``plot()`` and ``to_pandas()``.
    """
    check_model(true_model, "true_model")
    if not isinstance(design, SteadyState):
        raise ModelError(f"design must be the result of steady_state, not a {type(design).__name__}.")
    assumed = design._model
    period = int(np.lcm(true_model.period, assumed.period))
    check_size(period, (true_model.nstates + true_model.noutputs) ** 2)
    for key in ("A", "C"):
        true, used = (read.repeated(getattr(model, key), period) for model in (true_model, assumed))
        if true.shape != used.shape or not np.allclose(true, used, rtol=1e-9, atol=0):
            raise ModelError(
                f"design was made for another {key} than true_model has; only the noise may differ."
            )
    problem = Problem(*(read.repeated(M, period) for M in true_model._problem()))
    seen = read.repeated(true_model.sampled, period)[:, None, :]
    filter_gain, K = (read.repeated(M, period) * seen for M in (design.filter_gain, design.predictor_gain))
    if not stable(problem.closed_loop(K)):
        raise ModelError(
            "design is unstable on the samples that true_model takes; design it for that schedule."
        )
    P = lyapunov.solve(problem.closed_loop(K), problem.advance(np.zeros_like(problem.W), K))
    return ErrorCovariance(P, _corrected(problem, P, filter_gain), design)
