"""The record functions for a nonlinear model.

A pass of the extended or unscented filter linearises each row. That leaves a linear model with matrices for
each row, of which `estimate` and `smooth` give what they give of any other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from systems import NonlinearModel, PeriodicSystem
from systems._equations.functions import PlantError
from systems._support import arguments as read
from systems._support.linalg import Array, symmetric

from .._filters import linearisations, passes
from .._filters.exact import ExactRecursion
from .._filters.linearising import Linearised, LinearisingRecursion, finite_prior
from .._kernels.codes import SCORE, WHOLE
from .._running.reading import Record
from .._running.row_inputs import RowInputs, RowMatrices

T = TypeVar("T")


class NonlinearProblem(NamedTuple):
    """A model and a record, with the arguments that say how to filter it."""

    model: NonlinearModel
    record: Record
    x0: Any
    P0: Any
    method: str | None
    form: str
    gate: float = np.inf

    def run(self, work: Callable[[LinearisingRecursion, Array], T]) -> T:
        """Do `work` with a recursion and its first state; again with square roots, if digits are lost."""
        frame, method = self.model._frame, linearisations.named(self.method, self.model._dynamics)

        def started(exact: ExactRecursion) -> T:
            recursion = LinearisingRecursion(exact, method)
            return work(recursion, recursion.start(self.record.first))

        P0 = finite_prior(frame, self.P0)
        return passes.run_with_sqrt_fallback(started, frame, self.x0, P0, self.form, gate=self.gate)


def loglikelihood(problem: NonlinearProblem) -> float:
    def work(recursion: LinearisingRecursion, vector: Array) -> float:
        recursion.sweep(vector, problem.record, mode=WHOLE | SCORE)
        return recursion.exact.view(vector).loglik

    return problem.run(work)


def linearised(problem: NonlinearProblem) -> tuple[PeriodicSystem, Record, Array]:
    """A linear model and a record on which the exact filter finds the same; and the t of each row.

    Its one input is always 1, and B is the constant term of the transition.
    """
    model, record = problem.model, problem.record
    n, m, steps = model.nstates, model.noutputs, len(record.z)
    A, B, Q, C, offset, R, times = (
        np.empty((steps, *shape)) for shape in ((n, n), (n, 1), (n, n), (m, n), (m,), (m, m), ())
    )

    def keep(k: int, row: Linearised) -> None:
        A[k], B[k, :, 0], Q[k], times[k] = row.A, row.mean - row.A @ row.x_filt, row.Q, row.t
        C[k], offset[k], R[k] = row.C, row.offset, row.R

    problem.run(lambda recursion, vector: recursion.sweep(vector, record, keep=keep))
    one_input: dict[str, Any] = {"B": np.zeros((n, 1)), "D": None, "inputs": None}
    frame = PeriodicSystem(**model._frame._arguments() | one_input)
    phases = np.full(steps, -1) if record.own_phases() is None else record.own_phases()
    rows = RowMatrices(A, B, symmetric(Q), C, offset).rows
    return frame, record._replace(u=RowInputs(np.ones((steps, 1)), phases, R), matrices=rows), times


def smoothed_channels(problem: NonlinearProblem, times: Array, x: Array, P: Array | None) -> dict[str, Any]:
    """h at each smoothed state, and its covariance from a linearisation there."""
    dynamics, m = problem.model._dynamics, problem.model.noutputs
    method, u = linearisations.named(problem.method, dynamics), read.real(problem.record.inputs, "u")
    z, cov = np.empty((len(x), m)), None if P is None else np.empty((len(x), m, m))
    for k, t in enumerate(times.tolist()):
        try:
            z[k] = dynamics.h.at(t, x[k], u[k])
            if P is not None and cov is not None:
                _, C, residual = method.output(t, x[k], u[k], P[k])
                cov[k] = C @ P[k] @ C.T if residual is None else C @ P[k] @ C.T + residual
        except PlantError as fault:
            raise fault.in_row(k) from fault.__cause__
    return {"z_smooth": z, "z_cov": None if cov is None else symmetric(cov)}


def forecast(problem: NonlinearProblem, future: Record) -> tuple[Array, Array, Array]:
    """The mean and the covariance of each sample in `future`, a record of gaps; and the states."""
    steps, n, m = len(future.z), problem.model.nstates, problem.model.noutputs
    mean, cov, x = np.empty((steps, m)), np.empty((steps, m, m)), np.empty((steps, n))

    def keep(k: int, row: Linearised) -> None:
        mean[k], cov[k], x[k] = (
            row.C @ row.x_pred + row.offset,
            row.C @ row.P_pred @ row.C.T + row.R,
            row.x_pred,
        )

    def work(recursion: LinearisingRecursion, vector: Array) -> None:
        recursion.sweep(vector, problem.record)
        if future.first is not None:
            recursion.exact.view(vector).enter(future.first)
        recursion.sweep(vector, future, keep=keep)

    problem.run(work)
    return mean, symmetric(cov), x
