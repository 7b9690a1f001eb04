"""A block's widths and labels, which it may learn late: from a neighbour, or from the first sample."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_journal: ContextVar[dict[int, tuple[Any, dict[str, Any]]] | None] = ContextVar("journal", default=None)


class _Unset:
    """Stands in for an attribute until the constructor has set it."""

    def __get__(self, block: Any, kind: type) -> Any:
        if block is None:
            return self
        raise AttributeError(
            f"{kind.__name__}.__init__ must call super().__init__(ninputs, noutputs, state=...)."
        )


class Signals:
    """What goes into a block and comes out of it."""

    noutputs: Any
    ninputs: Any = _Unset()
    ncontrols: Any = _Unset()
    _built_in = False
    _labels: tuple[list[str] | None, list[str] | None, list[str] | None] = (None, None, None)
    _members: tuple[Any, ...] = ()
    _transparent = False  # whether output i is a version of input i, so that widths and labels pass through

    @property
    def input_labels(self) -> list[str]:
        """Names of the channels of z."""
        return list(self._labels[0] or (f"z[{i}]" for i in range(self.ninputs or 0)))

    @property
    def control_labels(self) -> list[str]:
        """Names of the channels of u."""
        return list(self._labels[1] or (f"u[{i}]" for i in range(self.ncontrols)))

    @property
    def output_labels(self) -> list[str]:
        """Names of the outputs."""
        return list(self._labels[2] or (f"out[{i}]" for i in range(self.noutputs or 0)))

    def _parts(self) -> Iterator[Any]:
        """The block and all that it is made of."""
        waiting = [self]
        while waiting:
            yield (part := waiting.pop())
            waiting += reversed(part._members)

    def _fix_width(self, width: int) -> None:
        if (journal := _journal.get()) is not None:
            journal.setdefault(id(self), (self, dict(vars(self))))
        self._bind(width)

    def _bind(self, width: int) -> None:
        """Take `width` as that of z."""
        self.ninputs = width
        if self.noutputs is None:
            self.noutputs = width

    def _fit_state(self, size: int) -> None:
        """Take the width of the twin from which a state of this size was read, if the size tells it."""

    @contextmanager
    def _tentative(self) -> Iterator[None]:
        """Take back any width that a block is given in here, if what follows fails."""
        outer, journal = _journal.get(), dict[int, Any]()
        token = _journal.set(journal)
        try:
            yield
        except BaseException:
            for part, attributes in journal.values():
                vars(part).clear()
                vars(part).update(attributes)
            raise
        finally:
            _journal.reset(token)
        if outer is not None:
            outer.update(journal | outer)

    def _keeps_width(self) -> bool:
        """Whether a block without a width will have as many outputs as inputs."""
        return self._transparent if self._built_in else self.noutputs is None

    def _labels_after(self, labels: list[str] | None) -> list[str] | None:
        """The labels of the output, given those of the input."""
        return labels if self._transparent else self._labels[2]

    def _column_labels(self, names: list[Any] | None) -> list[str]:
        """For the output from a table. A block without labels of its own passes on `names`, if it can."""
        named = names and len(names) == self.ninputs and all(isinstance(name, str) for name in names)
        if self._labels[2] is None and names and named and not set(names) & set(self.input_labels):
            return self._labels_after(names) or self.output_labels
        return self.output_labels

    def _labels_for(self, z: Any) -> list[str]:
        """The labels by which to read this table or sample."""
        return self.input_labels

    def _noise_labels(self) -> list[str]:
        return self.input_labels


def with_suffix(label: str, suffix: str) -> str:
    """The label with a suffix before any index: with "_hat", y gives y_hat, and y[0] gives y_hat[0]."""
    return re.sub(r"(?=(\[\d+\])?$)", suffix, label, count=1)


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}[{i}]" for i in range(count)]
