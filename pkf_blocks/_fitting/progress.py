"""Announcing the work of a search: to the kernels before it starts, and to the user as it goes."""

import sys
import time
from contextlib import AbstractContextManager
from itertools import count

import numpy as np

from systems._support.levels import planned

_searches = count()


def planned_search(evaluations: float) -> AbstractContextManager[None]:
    """Tell the kernels how many evaluations to expect, so that they can decide whether to compile.

    From the second fit in a process on, they compile at once, since more fits are likely.
    """
    return planned(evaluations * (1e4 if next(_searches) else 1))


class Progress:
    """Counts iterations and, if asked, reports them on standard error about once a second."""

    def __init__(self, shown: bool) -> None:
        self.iterations, self.offset, self._shown, self._last = 0, 0.0, shown, -np.inf

    def report(self, value: float, stage: str = "", always: bool = False) -> None:
        if self._shown and (always or time.monotonic() > self._last + 1):
            self._last = time.monotonic()
            line = f"iteration {self.iterations}: log-likelihood {value + self.offset:.6f}"
            print(f"{line}  {stage}".rstrip(), file=sys.stderr, flush=True)
