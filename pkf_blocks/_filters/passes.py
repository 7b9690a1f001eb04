"""The exact filter's passes through a whole record, forward and back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.arguments import check_model
from systems._support.errors import warn
from systems._support.levels import GENERAL, planned
from systems._support.linalg import Array, symmetric

from .._kernels import backward, layout, traces
from .._kernels.codes import SCORE, TRACE_ROTATION, WHOLE
from .._running import samples
from .._running.reading import Record
from .._running.row_inputs import RowMatrices
from .diffuse import DiffusePart
from .exact import ExactRecursion, Traced
from .faults import PrecisionLost
from .start import is_huge
from .state import FOREVER, ExactState, FilterState

T = TypeVar("T")
FORMS = ("auto", "covariance", "sqrt")
# The limit for smoothed covariances, whose error in the covariance form grows as its square.
SMOOTHING_CANCELLATION = 1e3
_SMOOTHING_WARNING = 1e6  # the same, if the user has forced that form: about four digits are left
_INTERPRETED_STEP = 1e-4  # seconds, for a small model


def run_with_sqrt_fallback(
    work: Callable[[ExactRecursion], T],
    model: PeriodicSystem,
    x0: Any,
    P0: Any,
    form: str,
    cancellation_limit: float = 1e7,
    *,
    hands_over: bool = False,
    gate: float = np.inf,
) -> T:
    """Do `work` with a recursion of that form.

    "auto" takes the covariance form. If that loses too many digits, as after a huge prior, it starts again
    and keeps square roots until well past that row.
    """
    auto = read.choice(form, "form", FORMS) == "auto"
    steps = FOREVER if form == "sqrt" else 0.0
    while True:
        options: dict[str, Any] = {"sqrt_steps": steps, "gate": gate, "hands_over": hands_over}
        if auto and steps < FOREVER:
            options |= {"strict": True, "cancellation_limit": cancellation_limit}
        try:
            return work(_recursion(model, x0, P0, options))
        except PrecisionLost as error:
            steps = max(4 * steps, 2 * (error.args[1][0] + model.nstates))
            steps = FOREVER if steps > 2**40 else steps


def _recent_recursions(model: PeriodicSystem) -> dict[Any, ExactRecursion]:
    return {}


def _recursion(model: PeriodicSystem, x0: Any, P0: Any, options: dict[str, Any]) -> ExactRecursion:
    """The model keeps the last few, since building one costs as much as filtering a short record."""
    hashable = x0 is None and type(P0) in (type(None), str, int, float)
    key, kept = (P0, *options.values()), check_model(model)._once(_recent_recursions)
    if hashable and (exact := kept.get(key)):
        return exact
    exact = ExactRecursion(model, x0, P0, **options)
    if exact.strict and not options["sqrt_steps"] and is_huge(model, P0, exact.setup.prior):
        exact = ExactRecursion(model, x0, P0, **options | {"sqrt_steps": 2 * model.nstates})
    if hashable:
        if len(kept) >= 4:
            kept.clear()
        kept[key] = exact
    return exact


def is_long(record: Record, model: PeriodicSystem) -> bool:
    """Whether the steady gains are worth solving for."""
    return record.matrices is None and len(record.z) >= max(5000, 20 * model.period)


class Chunk(NamedTuple):
    """Some rows of a record, as kernels take them."""

    rows: slice
    z: Array
    u: Array
    own: RowMatrices | None

    def within_record(self, rows: slice) -> slice:
        return slice(self.rows.start + rows.start, self.rows.start + rows.stop)


def spans(record: Record, values: int, flops: float) -> list[slice]:
    """The record's chunks, given the values stored and the operations spent for each row."""
    return list(samples.spans(len(record.z), values, flops, least=max(8, min(256, 2**23 // values))))


def _spans(exact: ExactRecursion, record: Record, traced: bool) -> list[slice]:
    values = sum(exact.sizes) + (exact.trace_width if traced else 0)
    if record.matrices is not None:
        values += 2 * layout.width(layout.phase_row, *exact.sizes)
    return spans(record, values, exact.flops)


def _each(record: Record, spans: list[slice], work: Callable[[Chunk], None]) -> None:
    """Call `work` on each chunk. Errors name rows of the whole record."""
    for i, rows in enumerate(spans):
        try:
            with planned(len(spans) - i):
                z, u = samples.chunk(record.z, rows), samples.control_chunk(record.u, rows)
                work(Chunk(rows, z, u, record.matrices and record.matrices(rows)))
        except samples.SampleError as error:
            raise error.moved(rows.start) from None


def sum_loglik(
    state: FilterState, record: Record, spans: list[slice], work: Callable[[Chunk], None]
) -> float:
    """What `work` adds to the state's log-likelihood. Summing by chunks keeps round-off from growing."""
    terms = []

    def scored(chunk: Chunk) -> None:
        state.loglik = 0.0
        work(chunk)
        terms.append(state.loglik)

    _each(record, spans, scored)
    return math.fsum(terms)


def forward(
    exact: ExactRecursion, vector: Array, record: Record, mode: int = WHOLE, out: Array | None = None
) -> float:
    """Move a state through the record, with x[k|k] to `out`. Returns the log-likelihood, if it scores."""

    def work(chunk: Chunk) -> None:
        target = np.empty((len(chunk.z), exact.sizes[0])) if out is None else out[chunk.rows]
        exact.advance(vector, chunk.z, chunk.u, target, mode, chunk.own)

    return sum_loglik(exact.view(vector), record, _spans(exact, record, traced=False), work)


def traced(
    exact: ExactRecursion, vector: Array, record: Record, keep: Callable[[slice, Traced], None]
) -> float:
    """Move a state through the record, and give `keep` all that is found. Returns the log-likelihood."""

    def work(chunk: Chunk) -> None:
        for rows, piece in exact.trace(vector, chunk.z, chunk.u, WHOLE | SCORE, chunk.own):
            keep(chunk.within_record(rows), piece)

    return sum_loglik(exact.view(vector), record, _spans(exact, record, traced=True), work)


class Smoothing(NamedTuple):
    x: Array
    P: Array  # its finite part; without rows if it was not asked for
    diffuse: DiffusePart | None  # in the first rows, if the record leaves anything undetermined


class _Backward:
    """What the later samples say of the next state, carried from the end of the record to its start.

    In the covariance form that is Bryson and Frazier's (Y, r). In the square-root form the error of the state
    is F' times independent unit sources, and it is the covariance V and the mean of those sources.
    """

    def __init__(self, exact: ExactRecursion, steps: int, covariances: bool) -> None:
        n, m, _ = exact.sizes
        self.exact, self.x, self.P = (
            exact,
            np.empty((steps, n)),
            np.empty((steps if covariances else 0, n, n)),
        )
        self.adjoint, self.work = layout.rows(2, 4 * n * n + layout.width(backward.smoother_row, n, m))
        self.V, self.mean = np.zeros((0, 0)), np.zeros(0)
        self.undetermined = np.zeros((0, 0))  # combinations of the sources that no sample determines
        self.diffuse: DiffusePart | None = None
        self.cancellation = 0.0  # the worst that the filter met in the covariance form

    def through(self, rows: slice, piece: Traced, after: ExactState) -> None:
        """Smooth the rows of one piece. `after` is the filter's state at its end."""
        if piece.rotation is None:
            self._covariance_form(rows, piece)
            self.cancellation = max(self.cancellation, after.cancellation)
        else:
            self._sqrt_form(rows, piece, piece.rotation.J.shape[1], after)

    def _covariance_form(self, rows: slice, piece: Traced) -> None:
        n, m, _ = self.exact.sizes
        backward.backward(n, m, piece.table, piece.rows, self.adjoint, self.work, self.x[rows], self.P[rows])
        if np.isfinite(self.adjoint).all():
            return
        if self.exact.strict:
            raise PrecisionLost("z", (2**40,), "overflows the smoother.")
        raise ModelError('Smoothing overflows on an unstable mode that is known exactly. Use form="sqrt".')

    def _sqrt_form(self, rows: slice, piece: Traced, sources: int, after: ExactState) -> None:
        n, m, _ = self.exact.sizes
        if not len(self.mean):  # the first such piece from the end: turn (Y, r) into V and the mean
            F, Y, r = after.cov.P, self.adjoint[: n * n].reshape(n, n), self.adjoint[n * n :][:n]
            self.V = symmetric(np.eye(n) - F @ Y @ F.T)
            self.mean = F @ r + after.deferred_mean.means[1 : n + 1]
        if len(self.mean) < sources:  # from here back to the start, some sources are diffuse
            self.V, self.mean = np.pad(self.V, (0, n)), np.pad(self.mean, (0, n))
            self.undetermined = np.eye(2 * n)[n : n + after.diffuse_rows]
            if after.diffuse_rows and len(self.P):
                self.diffuse = DiffusePart(
                    np.empty((rows.stop, after.diffuse_rows, n)), after.diffuse().metric
                )
        x, P, Z = self.x[rows], self.P[rows], self.P[:0] if self.diffuse is None else self.diffuse.Z[rows]
        backward.backward_sqrt(n, m, piece.rows, self.V, self.mean, self.undetermined, self.work, x, P, Z)


def forward_backward(exact: ExactRecursion, record: Record, covariances: bool) -> Smoothing:
    """The mean, and if asked the covariance, of each state given the whole record."""
    state, later = exact.view(exact.start(record.first)), _Backward(exact, len(record.z), covariances)
    if covariances and exact.strict and state.diffuse_rows:  # P stays far above what smoothing will leave
        state.sqrt_steps_left = max(state.sqrt_steps_left, 2 * exact.sizes[0] + 32)
    traced_backward(exact, state.vector, record, later.through)
    if (
        covariances and _SMOOTHING_WARNING < later.cancellation <= state.cancellation_limit
    ):  # else it has warned
        warn(
            f"Variances have shrunk by {later.cancellation:.0e}, so round-off may spoil the smoothed "
            'covariances in the covariance form. Use form="auto".',
            RuntimeWarning,
        )
    return Smoothing(later.x, later.P, later.diffuse)


def traced_backward(
    exact: ExactRecursion, vector: Array, record: Record, take: Callable[[slice, Traced, ExactState], None]
) -> None:
    """Give `take` the pieces of the trace from the last to the first, each with the state at its end.

    This filters once, keeping the state between chunks, and then each chunk again. The trace of one chunk
    stays in the cache, which costs less than storing that of the record.
    """
    chunks, state = _spans(exact, record, traced=True), exact.view(vector)
    starts = [state.copy()]
    # Otherwise the first pass would compile the steady kernel, and the second the full one.
    if exact.targets is not None:
        exact.stage(False).runner.expect(_INTERPRETED_STEP * len(record.z))

    def onward(chunk: Chunk) -> None:
        exact.advance(vector, chunk.z, chunk.u, np.empty((len(chunk.z), exact.sizes[0])), WHOLE, chunk.own)
        starts.append(state.copy())

    def back(chunk: Chunk) -> None:
        state = starts.pop()
        trace = exact.trace(state.vector, chunk.z, chunk.u, WHOLE | TRACE_ROTATION, chunk.own)
        pieces = [(rows, piece, state.copy()) for rows, piece in trace]
        for rows, piece, after in reversed(pieces):
            take(chunk.within_record(rows), piece, after)

    _each(record, chunks[:-1], onward)
    _each(record, chunks[::-1], back)


def warm_up(model: PeriodicSystem) -> None:
    """Compile what the passes can need. Where square roots serve only the first rows, any size will do."""
    exact, n = ExactRecursion(model, None, 1.0, hands_over=False), model.nstates
    exact.stage(False).warm_up()
    backward.backward.at(n, model.noutputs).warm_up()
    traces.split_trace.at(n, model.noutputs).warm_up()
    backward.backward_sqrt.at().warm_up()
    for carried in (0, n, 2 * n):
        exact.stage(True, carried).warm_up(GENERAL)
