"""The exact filter's passes through a whole record, forward and back."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.arguments import check_model
from systems._support.levels import GENERAL, planned
from systems._support.linalg import Array, symmetric

from .._kernels import backward, codes, layout
from .._kernels.codes import SCORE, TRACE_ROTATION, WHOLE
from .._kernels.kalman import WARNING_CANCELLATION
from .._kernels.layout import DIFFUSE_ROWS, LOGLIK, SQRT_STEPS_LEFT
from .._running import samples
from .._running.reading import Record
from .._running.stages import Stage
from .diffuse import DiffusePart
from .exact import FOREVER, ExactFilter, Traced
from .start import is_huge

T = TypeVar("T")
FORMS = ("auto", "covariance", "sqrt")
SMOOTHING_STRAIN = 1e3  # the covariance form's error in a smoothed covariance grows as the square of this


class Strained(samples.SampleError):
    """At this row the covariance form has lost more digits than the caller can spare."""


class Pass(ExactFilter):
    """The exact filter, for one pass. If it is `careful`, it gives up where it would warn of round-off."""

    __setattr__ = object.__setattr__  # type: ignore[assignment]  # no user holds one
    careful = False

    def _piece(self, state: Array, stage: Stage, z: Array, u: Array, out: Array, mode: int) -> int:
        return super()._piece(state, stage, z, u, out, mode | codes.STRICT * self.careful)

    def _report(self, code: int, z: Array, phase: int) -> None:
        place, kind = divmod(code, codes.FAULTS)
        if self.careful and kind in (codes.INACCURATE, codes.INDEFINITE, codes.CONTRADICTION):
            raise Strained("z", (place // self.ninputs,), "strains the covariance form.")
        super()._report(code, z, phase)


def carefully(
    work: Callable[[Pass], T],
    model: PeriodicSystem,
    x0: Any,
    P0: Any,
    form: str,
    tolerated: float = 1e7,
    *,
    hands_over: bool = False,
    gate: float = np.inf,
) -> T:
    """Do `work` with a filter of that form.

    "auto" takes the covariance form. If that is strained, as by a huge prior, it starts again and keeps
    square roots until well past that row.
    """
    auto = read.choice(form, "form", FORMS) == "auto"
    steps = FOREVER if form == "sqrt" else 0.0
    while True:
        limit = tolerated if auto else WARNING_CANCELLATION
        options = {"root_steps": steps, "gate": gate, "hands_over": hands_over, "tolerated": limit}
        try:
            return work(_built(model, x0, P0, auto and steps < FOREVER, options))
        except Strained as strained:
            steps = max(4 * steps, 2 * (strained.args[1][0] + model.nstates))
            steps = FOREVER if steps > 2**40 else steps


def _last_built(model: PeriodicSystem) -> dict[Any, Pass]:
    return {}


def _built(model: PeriodicSystem, x0: Any, P0: Any, careful: bool, options: dict[str, Any]) -> Pass:
    """A pass changes only copies of its state, so many short records of one model can share it."""
    plain = x0 is None and type(P0) in (type(None), str, int, float)
    key, kept = (P0, careful, *options.values()), check_model(model)._once(_last_built)
    if plain and (block := kept.get(key)):
        return block
    block = Pass(model, x0, P0, **options)
    if careful and not options["root_steps"] and is_huge(model, P0, block._prior):
        block = Pass(model, x0, P0, **options | {"root_steps": 2 * model.nstates})
    block.careful = careful
    if plain:
        if len(kept) >= 4:
            kept.clear()
        kept[key] = block
    return block


def is_long(model: PeriodicSystem, steps: int) -> bool:
    """Whether the steady gains are worth solving for."""
    return steps >= max(5000, 20 * check_model(model).period)


def _spans(block: Any, steps: int, traced: bool) -> list[slice]:
    values = block.ninputs + block.ncontrols + block.noutputs + (block._trace_width if traced else 0)
    return list(samples.spans(steps, values, block._flops, least=max(8, min(256, 2**23 // values))))


def _each(spans: list[slice], record: Record, work: Callable[[slice, Array, Array], None]) -> None:
    """Call work(rows, z, u) on each chunk. Errors name rows of the whole record."""
    for i, rows in enumerate(spans):
        try:
            with planned(len(spans) - i):
                work(rows, samples.chunk(record.z, rows), samples.control_chunk(record.u, rows))
        except samples.SampleError as error:
            raise error.moved(rows.start) from None


def forward(block: Any, state: Array, record: Record, mode: int = WHOLE) -> float:
    """Move `state` through the record, keeping nothing. Returns the log-likelihood, if it is to score."""
    spans, scores = _spans(block, len(record.z), traced=False), []
    room = np.empty((max((rows.stop - rows.start for rows in spans), default=0), block.noutputs))

    def work(rows: slice, z: Array, u: Array) -> None:
        state[LOGLIK] = 0.0  # summing chunk by chunk keeps round-off from growing with the record
        block._recur(state, z, u, room[: len(z)], mode)
        scores.append(state[LOGLIK])

    _each(spans, record, work)
    return math.fsum(scores)


def _pieces(block: Pass, state: Array, z: Array, u: Array, mode: int) -> Iterator[tuple[slice, Traced]]:
    """A chunk, in pieces that each have one form."""
    done = 0
    while done < len(z):
        try:
            piece = block._traced(state, z[done:], u[done:], mode)
        except samples.SampleError as error:
            raise error.moved(done) from None
        yield slice(done, done + len(piece.rows)), piece
        done += len(piece.rows)


def traced(block: Pass, state: Array, record: Record, keep: Callable[[slice, Traced], None]) -> float:
    """Move `state` through the record, and give `keep` all that is found. Returns the log-likelihood."""
    scores = []

    def work(rows: slice, z: Array, u: Array) -> None:
        state[LOGLIK] = 0.0
        for some, piece in _pieces(block, state, z, u, WHOLE | SCORE):
            keep(slice(rows.start + some.start, rows.start + some.stop), piece)
        scores.append(state[LOGLIK])

    _each(_spans(block, len(record.z), traced=True), record, work)
    return math.fsum(scores)


class Smoothing(NamedTuple):
    x: Array
    P: Array  # its finite part; without rows if it was not asked for
    unknown: DiffusePart | None  # in the first rows, if the record leaves anything undetermined


class _Backward:
    """What the later samples say of the next state, carried from the end of the record to its start.

    In the covariance form that is (Y, r). With square roots it is the covariance and mean of the sources.
    """

    def __init__(self, block: Pass, steps: int, covariances: bool) -> None:
        n, m, _ = block._sizes
        self.block, self.x, self.P = block, np.empty((steps, n)), np.empty((steps * covariances, n, n))
        self.carried, self.work = layout.rows(2, 4 * n * n + layout.width(backward.smoother_row, n, m))
        self.V, self.mean, self.unknown = np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0))
        self.left: DiffusePart | None = None

    def through(self, rows: slice, piece: Traced, after: Array) -> None:
        """`after` is the filter's state at the end of the piece."""
        block, (n, m, _), x, P = self.block, self.block._sizes, self.x[rows], self.P[rows]
        if piece.turn is None:
            backward.backward(n, m, block._table(False), piece.rows, self.carried, self.work, x, P)
            if np.isfinite(self.carried).all():
                return
            if block.careful:
                raise Strained("z", (2**40,), "overflows the smoother.")
            raise ModelError(
                'Smoothing overflows on an unstable mode that is known exactly. Use form="sqrt".'
            )
        if not len(self.mean):
            F, Y, r = block._spread(after).P, self.carried[: n * n].reshape(n, n), self.carried[n * n :][:n]
            self.V = symmetric(np.eye(n) - F @ Y @ F.T)
            self.mean = F @ r + block._deferred(after).means[1 : n + 1]
        if len(self.mean) < piece.turn.J.shape[1]:
            self.V, self.mean = np.pad(self.V, (0, n)), np.pad(self.mean, (0, n))
            self.unknown = np.eye(2 * n)[n : n + int(block._spread(after).head[DIFFUSE_ROWS])]
            if len(self.unknown) and len(self.P):
                self.left = DiffusePart(
                    np.empty((rows.stop, len(self.unknown), n)), block._unknown(after).metric
                )
        Z = self.P[:0] if self.left is None else self.left.Z[rows]
        backward.backward_sqrt(n, m, piece.rows, self.V, self.mean, self.unknown, self.work, x, P, Z)


def both_ways(block: Pass, record: Record, covariances: bool) -> Smoothing:
    """Filter once, keeping the state between chunks; then filter each chunk again and go back through it.

    The trace of one chunk stays in the cache, which costs less than storing that of the record.
    """
    spans, state = _spans(block, len(record.z), traced=True), record.start(block)
    head = block._spread(state).head
    if covariances and block.careful and head[DIFFUSE_ROWS]:  # P is still far above what smoothing will leave
        head[SQRT_STEPS_LEFT] = max(head[SQRT_STEPS_LEFT], 2 * block.noutputs + 32)
    starts, later = [state.copy()], _Backward(block, len(record.z), covariances)

    def onward(rows: slice, z: Array, u: Array) -> None:
        block._recur(state, z, u, later.x[rows])
        starts.append(state.copy())

    def back(rows: slice, z: Array, u: Array) -> None:
        state = starts.pop()
        pieces = [(*found, state.copy()) for found in _pieces(block, state, z, u, WHOLE | TRACE_ROTATION)]
        for some, piece, after in reversed(pieces):
            later.through(slice(rows.start + some.start, rows.start + some.stop), piece, after)

    _each(spans[:-1], record, onward)
    _each(spans[::-1], record, back)
    return Smoothing(later.x, later.P, later.left)


def warm_up(model: PeriodicSystem) -> None:
    """Compile what the passes can need. Where square roots serve only the first rows, any size will do."""
    block, n = Pass(model, None, 1.0, hands_over=False), model.nstates
    block._form(False).warm_up()
    backward.backward.at(n, model.noutputs).warm_up()
    backward.backward_sqrt.at().warm_up()
    for sources in (0, n, 2 * n):
        block._form(True, sources).warm_up(GENERAL)
