"""Calling the kernel of a built-in block: on a chunk, or from compiled code, one step at a time."""

from collections.abc import Sequence
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from systems._support.levels import FIXED, Kernel, Runner
from systems._support.linalg import Array
from systems._support.machine_code import Code

from .._kernels import layout
from .._kernels.chain import chain
from .._kernels.codes import FAULTS, INACCURATE, STRICT, WHOLE

_SLICE = 128  # rows that are interpreted before the time for the rest is judged


class Stage(NamedTuple):
    """A kernel, with what it needs beside the state and the samples."""

    kernel: Kernel
    sizes: tuple[int, int, int]  # 0 for one that it does not use
    table: Array
    work: int = 0

    @property
    def runner(self) -> Runner:
        return self.kernel.at(*self.sizes)

    def run(self, state: Array, z: Array, u: Array, out: Array, mode: int = WHOLE) -> int:
        """Take the rows of z and u. Returns a fault, or 0."""
        kernel, sizes, table, room = self
        aligned = len(z) * sizes[0] ** 2 >= 20_000  # from here on, aligning the work pays for itself
        work, runner = layout.rows(1, room)[0] if aligned else np.empty(room), kernel.at(*sizes)
        start = warning = 0
        while len(z) - start > _SLICE and runner.code() is None:
            rows, began = slice(start, start + _SLICE), perf_counter()
            if code := self.run(state, z[rows], u[rows], out[rows], mode):
                code += start * z.shape[1] * FAULTS
                if code % FAULTS != INACCURATE or mode & STRICT:
                    return code
                warning = warning or code
            start = rows.stop
            if runner.is_timed:
                runner.expect((perf_counter() - began) / _SLICE * (len(z) - start))
        if start:
            z, u, out = z[start:], u[start:], out[start:]
        if not len(z):
            return warning
        if not out.flags.c_contiguous:
            raise TypeError("out must be C-ordered, since kernels write to it in place.")
        code = int(kernel(*sizes, table, state, z.ravel(), u.ravel(), out.ravel(), work, len(z), mode))
        if code:
            code += start * z.shape[1] * FAULTS
        return code if code % FAULTS not in (0, INACCURATE) else warning or code

    def warm_up(self, level: int = FIXED) -> None:
        self.runner.warm_up(level)


NO_SIGNAL = slice(0, 0)


class Place(NamedTuple):
    """Where a block that has no members stands in a pipeline: its input and output among the signals."""

    block: Any
    source: slice
    target: slice
    mode: int = 0  # if not 0, the part of its step that it takes here, whatever the pipeline is asked
    known: slice = NO_SIGNAL  # if not empty, the signal that it takes in place of the pipeline's u


class Plan(NamedTuple):
    """The table that the kernels `chain` and `loop` read, and the owners of the addresses in it."""

    rows: Any
    kept: list[Any]


def plan(
    places: Sequence[Place], states: Sequence[Array], steps: int, modes: Sequence[tuple[int, int]]
) -> Plan | None:
    """For the next `steps` steps, on these states. None unless every block has machine code."""
    rows, kept = [], []
    for (block, source, target, _, known), state, mode in zip(places, states, modes, strict=True):
        stage = block._stage(state, steps)
        code: Code | None = stage and stage.runner.code()
        if code is None:
            return None
        vectors = [stage.table, state, layout.rows(1, stage.work)[0]]
        extras = block._can.takes_phase or block._can.noise_width > 0
        signals = source.start, source.stop, target.start, target.stop, block.ncontrols > 0, extras
        addresses = (number for v in vectors for number in (v.__array_interface__["data"][0], len(v)))
        rows.append([code.address, *signals, *mode, known.start, known.stop, *stage.sizes, *addresses])
        kept += [code, *vectors]
    return Plan(np.array(rows, np.int64), kept)


def unlinked(z: Array, u: Array, out: Array, mode: int) -> int:
    """Stands in for a link, and leaves every step to Python."""
    return 1


class Link(partial):  # type: ignore[type-arg]
    """``link(z, u, out, mode)`` steps the blocks' own states, or returns a fault and changes nothing.

    It checks no types. Since it holds addresses, a copy of it is `unlinked`.
    """

    kept: list[Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (unlinked,)


def link(places: Sequence[Place], r: int, states: Sequence[Array] | None = None) -> Link | None:
    """It steps `states`, one for each place, which by default are the blocks' own."""
    states = [place.block._state for place in places] if states is None else states
    found = plan(places, states, 1024, [(place.mode, 0) for place in places])
    if found is None or (code := chain.at().code()) is None:
        return None
    signals = np.zeros(max(place.target.stop for place in places))
    quick = Link(code.entry, found.rows, signals, np.empty(sum(map(len, states))), r)
    quick.kept = found.kept
    return quick
