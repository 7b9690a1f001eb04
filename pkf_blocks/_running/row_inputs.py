"""What is known of a sample beside its value: the inputs u, and perhaps its own phase and noise.

They travel together as the columns of one array, which every layer passes on as it would u alone.
"""

from typing import Any, NamedTuple

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.columns import to_numpy
from systems._support.labels import aligned
from systems._support.linalg import Array
from systems._support.tables import is_table, read_table

COUNTED = np.array([-1.0])  # in the place of a phase that was not given


class RowInputs:
    """A record's u, phase and R. They are sliced together, and joined only a chunk at a time."""

    def __init__(self, u: Any, phase: Any, R: Any) -> None:
        self.u, self.phase, self.R = u, phase, R

    def __getitem__(self, rows: Any) -> "RowInputs":
        return RowInputs(self.u[rows], self.phase[rows], self.R[rows])

    def joined(self) -> Array:
        r, rows = self.u.shape[1], len(self.u)
        noise = read.real(self.R, "R").reshape(rows, -1)
        columns = np.empty((rows, r + 1 + noise.shape[1]))
        columns[:, :r], columns[:, r], columns[:, r + 1 :] = read.real(self.u, "u"), self.phase, noise
        return columns


class RowMatrices(NamedTuple):
    """Matrices that replace the model's, each a stack with one for every row. None keeps the model's."""

    A: Array | None = None
    B: Array | None = None
    Q: Array | None = None  # the covariance of the noise that enters the state: the model's G Q G'
    C: Array | None = None
    offset: Array | None = None

    def rows(self, rows: slice) -> "RowMatrices":
        return RowMatrices(*(None if M is None else M[rows] for M in self))


def one_phase(phase: Any, period: int, name: str = "phase") -> int:
    k = read.integer(phase[()] if isinstance(phase, np.ndarray) else phase, name, None)
    if not 0 <= k < period:
        raise ModelError(f"{name} must be from 0 to {period - 1}, not {k}. Take it modulo the period.")
    return k


def phases(given: Any, steps: int, period: int, name: str = "phase") -> Any:
    """A whole number from 0 to period - 1 for each row."""
    values = to_numpy(given)
    values = values[:, 0] if values.shape == (steps, 1) else values
    if values.shape != (steps,):
        cure = "" if values.ndim else " For rows that count on from phase j, use (j + np.arange(T)) % period."
        raise ModelError(f"{name} must have shape ({steps},), one for each row, not {values.shape}.{cure}")
    if values.dtype.kind == "b":
        raise ModelError(f"{name} must hold integers, not True and False. Use {name}.astype(int).")
    if values.dtype.kind not in "iu":
        values = read.real(values, name)
        if (odd := values != np.floor(values)).any():
            row = odd.argmax()
            raise ModelError(
                f"{name}[{row}] is {values[row]}, but must be a whole number. Round it, or fill it."
            )
    if steps and not (values.min() >= 0 and values.max() < period):
        row = ((values < 0) | (values >= period)).argmax()
        raise ModelError(
            f"{name}[{row}] is {values[row]}, but must be from 0 to {period - 1}. Take it modulo the period."
        )
    return values.astype(np.int64, copy=False)


def counts_on(phase: Any, period: int) -> bool:
    """Whether each phase follows the one before."""
    for some in (phase[:64], phase):
        steps = np.diff(some)
        if not ((steps == 1) | (steps == 1 - period)).all():
            return False
    return True


def one_noise(R: Any, labels: list[str]) -> Array:
    """One sample's noise, flat: m variances, or a matrix. The kernels check its values."""
    m = len(labels)
    values = read.real(aligned(R, "R", *[labels] * (2 if np.ndim(R) == 2 else 1)), "R")
    if not values.ndim:
        return np.full(m, values)
    if values.shape not in ((m,), (m, m)):
        raise ModelError(
            f"R must be {m} variances or a matrix of shape ({m}, {m}), not of shape {values.shape}."
        )
    return values.ravel()


def noises(R: Any, shape: tuple[int, ...], labels: list[str]) -> Any:
    """The noise of each row of a record of `shape`, (T,) or (series, T). An array is not read or copied."""
    m, values = len(labels), read_table(R, "R", labels, every_number=True).values if is_table(R) else R
    values = values if hasattr(values, "dtype") and hasattr(values, "reshape") else read.real(values, "R")
    tails = [(m,), (m, m), *[()] * (m == 1)]
    for rows in (shape, shape[-1:]):
        if values.shape[: len(rows)] == rows and (tail := values.shape[len(rows) :]) in tails:
            return values if rows == shape else np.broadcast_to(values, (*shape, *tail))
    raise ModelError(
        f"R must have shape {(*shape, m)} for variances or {(*shape, m, m)} for matrices, one for each row, "
        f"not {values.shape}. A noise that is the same in every row belongs in the model."
    )
