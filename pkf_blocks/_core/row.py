"""The machinery of blocks in a row."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from systems._support.linalg import Array

from .._running import samples
from .._running.protocol import Capabilities
from .._running.stages import Place
from .base import BlockBase
from .composite import Composite, Labels, check_units, give_width, inner_labels, labels_after
from .phases import UpstreamFilter, follow


class Row(Composite):
    """All of `Series` but its being a `Block`."""

    _in_a_row = True

    def __init__(self, *blocks: BlockBase) -> None:
        check_units(blocks)
        groups = [block._members if self._absorbs(block) else (block,) for block in blocks]
        rest = tuple(member for group in groups[1:] for member in group)
        super().__init__(blocks, groups[0] + rest)
        self._transparent = all(block._keeps_width() for block in blocks)
        head: Any = self._absorbs(blocks[0]) and blocks[0]
        self._source: UpstreamFilter | None = head._source if head else None
        for member in rest if head else self._members:
            self._source = follow(self._source, member)

    def _absorbs(self, unit: BlockBase) -> bool:
        return isinstance(unit, Row) and type(unit).__module__.startswith("pkf_blocks.")

    def _connect(self, units: Sequence[BlockBase], width: int | None) -> None:
        if width is not None:
            give_width(units[0], width, "z")
        for before, after in reversed(list(pairwise(units))):
            if before.ninputs is None and after.ninputs is not None:
                _take_from_behind(before, after.ninputs)
        for before, after in pairwise(units):
            if before.noutputs is not None:
                give_width(after, before.noutputs, before)
        self.ninputs, self.noutputs = units[0].ninputs, units[-1].noutputs

    def _capabilities(self, units: Sequence[BlockBase]) -> Capabilities:
        """After a delay, a member would be given the phase and the noise of another row."""
        whole, delayed, filters = super()._capabilities(units), False, 0
        for can in (block._can for block in units):
            if can.noise_width:
                filters += 1
            if delayed and can.period > 1:
                whole = whole._replace(takes_phase=False)
            if filters > 1 or (delayed and can.noise_width):
                whole = whole._replace(noise_width=0)
            delayed |= can.lead < 0 or can.member_delays
        return whole

    def _end_labels(self, units: Sequence[BlockBase]) -> tuple[Labels, Labels]:
        labels = None
        for block in units:
            labels = labels_after(block, labels)
        opaque = (block for block in units if not block._transparent)
        return next((block._labels[0] for block in opaque), None), labels

    def _labels_after(self, labels: Labels) -> Labels:
        for block in self._members:
            labels = labels_after(block, labels)
        return labels

    def _inner_labels(self) -> Labels:
        for block in self._members:
            unknown = block._can.runs_users_code or not block._built_in
            if (labels := inner_labels(block)) or not (block._transparent or unknown):
                return labels
        return None

    def _in_turn(self, state: Array, lead: int = 0) -> Iterator[tuple[Any, Array, int]]:
        for block, part in self._split(state):
            yield from block._in_turn(part, lead)
            lead += block._can.lead

    def _lay_out(self, places: list[Place], source: int, target: int, free: int) -> int:
        for block in self._members[:-1]:
            source, free = free, block._lay_out(places, source, free, free + block.noutputs)
        return self._members[-1]._lay_out(places, source, target, free)

    def _through(self, state: Array, z: Any, u: Any, out: Array, first: int | None = None) -> None:
        for i, (block, part) in enumerate(self._split(state)):
            result = out if block is self._members[-1] else np.empty((*z.shape[:-1], block.noutputs))
            try:
                self._feed(block, part, z, u, result, first)
            except samples.SampleError as error:
                name, place, problem = error.args
                if i and name == "z":
                    source, target = (type(member).__name__ for member in self._members[i - 1 : i + 1])
                    problem += f" (Here z is what {source} passes to {target}.)"
                raise samples.SampleError(name, place, problem) from None
            z = result

    def _memory(self) -> int | None:
        found = self._memories()
        return None if found is None else sum(found)


def _take_from_behind(block: BlockBase, width: int) -> None:
    """Give `width`, which is that of its output, to as much of a block as keeps widths."""
    if block._keeps_width():
        block._fix_width(width)
    elif isinstance(block, Row) and block.noutputs is None:
        for member in reversed(block._members):
            if member.ninputs is not None or not member._keeps_width():
                break
            member._fix_width(width)
