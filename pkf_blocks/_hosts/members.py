"""Taking the steps of a closed loop: in machine code where its members have some, and else in Python."""

import time
from typing import Any, NamedTuple

import numpy as np

from systems import ModelError, PeriodicSystem
from systems._support.levels import planned
from systems._support.linalg import Array

from .._core.hosted import HostedBlock
from .._kernels.chain import loop
from .._kernels.codes import CORRECT, HAS_INPUT, PREDICT, REPORT_ONLY, WHOLE
from .._running import stages

_NOT_FINITE = "u is NaN or infinite: a gap has reached it, or the loop is unstable."


def plant_table(plant: PeriodicSystem) -> Array:
    matrices = plant._noise_factor, plant.A, plant.B, plant.C, plant.D
    parts = *(M.mT for M in matrices), np.where(plant.sampled, plant.offset, np.nan)
    return np.ascontiguousarray(np.hstack([part.reshape(plant.period, -1) for part in parts]))


class Stretch(NamedTuple):
    """Some steps of a loop, as the arguments of the kernel `loop` after its plan and its signals."""

    plant: Array
    first: int
    draws: Array
    reference: Array
    disturbance: Array
    record: Array
    n: int
    m: int
    r: int

    def part(self, start: int, stop: int | None = None) -> "Stretch":
        by_step = {
            key: getattr(self, key)[start:stop] for key in ("draws", "reference", "disturbance", "record")
        }
        return self._replace(first=self.first + start, **by_step)


class Member:
    """A block's place in the loop, and its state there. Called, it is a stage of the interpreted loop.

    Its known input is the plant's u, or the signal `known` if that is not empty.
    """

    def __init__(
        self, name: str, hosted: HostedBlock, source: slice, target: slice, known: slice = stages.NO_SIGNAL
    ) -> None:
        self.known = known
        self.hosted, self.source, self.target, self.state = hosted, source, target, hosted.start.copy()
        self.error: ModelError | None = None
        self._name, self._unknown = name, np.zeros(hosted.block.ncontrols)
        self._loop = (
            f"the output of {name} depends on the u[k] that it decides: an algebraic loop. "
            "For a filter whose D is not zero, pass predictor=True."
        )

    def __call__(self, z: Array, u: Array, out: Array, mode: int) -> int:
        try:
            if mode == CORRECT:
                self.state, out[:] = self.hosted.begin(self.state, z, u)
            else:
                self.state = self.hosted.finish(self.state, z, u, self._unknown, self._loop)
        except ModelError as error:
            self.error = error
        return self.error is not None

    def row(self) -> tuple[Any, ...]:
        ends = self.source.start, self.source.stop, self.target.start, self.target.stop
        modes, known = (CORRECT, PREDICT if self.hosted.waits else 0), (self.known.start, self.known.stop)
        return self, *ends, self.hosted.block.ncontrols > 0, False, *modes, *known

    def modes(self, places: list[stages.Place]) -> list[tuple[int, int]] | None:
        """What each block inside does before u is known, and after. None if only Python can tell."""
        hosted, found = self.hosted, list[tuple[int, int]]()
        if not hosted.waits:
            return [(WHOLE, 0)] * len(places)
        predicting = None if hosted.predicting is None else hosted.stages[hosted.predicting][0]
        for block in (place.block for place in places):
            if predicting is not None:
                found.append((REPORT_ONLY if block is predicting else 0, WHOLE))
                predicting = None if block is predicting else predicting
            elif not block._can.needs_u or not block._can.estimates:
                found.append((WHOLE, 0))
            elif block._can.native_halves:
                found.append((CORRECT, PREDICT | HAS_INPUT))
            elif hosted.predicting is None and self._name == "estimator":
                found.append((CORRECT, WHOLE))  # a window, which can give its output without moving on
            else:
                return None  # its input may be gone when u is known
        return None if hosted.feeds_u else found


def run_compiled(members: list[Member], signals: Array, stretch: Stretch) -> bool:
    """Take some steps in machine code. False, with nothing changed, if there is none or it meets a fault."""
    places, modes, states, free = list[stages.Place](), list[tuple[int, int]](), [], len(signals)
    copies, steps = [member.state.copy() for member in members], len(stretch.draws)
    for member, state in zip(members, copies, strict=True):
        own = list[stages.Place]()
        free = member.hosted.block._lay_out(own, member.source.start, member.target.start, free)
        if (found := member.modes(own)) is None:
            return False
        places, modes = places + [place._replace(known=member.known) for place in own], modes + found
        states += np.split(state, np.cumsum([place.block._state.size for place in own[:-1]], dtype=int))
    plan = stages.plan(places, states, steps, modes)
    if plan is None or loop.at().code() is None:
        return False
    room = np.concatenate([signals, np.zeros(free - len(signals))])
    if loop(plan.rows, room, *stretch) < steps:
        return False
    signals[:] = room[: len(signals)]
    for member, state in zip(members, copies, strict=True):
        member.state = state
    return True


def run_interpreted(members: list[Member], signals: Array, stretch: Stretch, left: int) -> None:
    """Take some of the `left` steps in Python, which can run any block and can say what went wrong."""
    first, draws, n, m = stretch.first, stretch.draws, stretch.n, stretch.m
    start = time.perf_counter()
    with np.errstate(over="ignore", invalid="ignore"), planned(left):
        taken = loop.function([member.row() for member in members], signals, *stretch)
    with planned(left / len(draws)):
        loop.at().spend(time.perf_counter() - start)
    if taken < len(draws):
        problem: Any = next((member.error for member in members if member.error), None)
        if not np.isfinite(signals[n + m : 2 * n + m]).all():
            problem = "the plant's state has overflowed: the loop is unstable."
        problem = problem or _NOT_FINITE
        raise ModelError(f"In step {first + taken} of the loop, {problem}")


def run_nonlinear(
    plant: Any,
    members: list[Member],
    signals: Array,
    columns: list[slice],
    references: Array,
    disturbances: Array,
) -> tuple[list[Array], Array]:
    """All the steps of a loop round a `NoisyPlant`, in the order of the kernel `loop`.

    Returns the record of each of the `columns` of the signals, and that of the output without noise.
    """
    w, v, x, z, u, _ = (signals[part] for part in columns)
    steps, width = len(references), columns[-1].stop
    record, y = np.empty((steps, width)), np.empty((steps, len(z)))

    def take(k: int, mode: int) -> None:
        for member in members:
            known = signals[member.known] if member.known.stop > member.known.start else u
            inputs = signals[member.source], known[: member.hosted.block.ncontrols]
            if (mode == CORRECT or member.hosted.waits) and member(*inputs, signals[member.target], mode):
                raise ModelError(f"In step {k} of the loop, {member.error}")

    with planned(steps):
        for k in range(steps):
            disturbance = disturbances[k] if disturbances.shape[1] else 0.0
            x[:], v[:], u[:], signals[width:] = plant.x, plant.v, 0.0, references[k]
            z[:] = plant.sample(plant.output(u + disturbance))
            take(k, CORRECT)
            if not np.isfinite(u).all():
                raise ModelError(f"In step {k} of the loop, {_NOT_FINITE}")
            y[k] = plant.output(u + disturbance)
            z[:] = plant.sample(y[k])
            take(k, PREDICT)
            w[:] = plant.advance(u + disturbance)
            record[k] = signals[:width]
    return [record[:, part].copy() for part in columns], y
