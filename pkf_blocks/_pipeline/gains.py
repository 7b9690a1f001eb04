"""Periodic maps without memory."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem
from systems._equations.powers import across
from systems._support import arguments as read
from systems._support.arguments import check_model
from systems._support.linalg import Array

from .._core.signals import numbered
from .._kernels.glue import affine, glue_table
from .._running.stages import Stage
from .glue import Glue

_WIDEST_MATRIX = 64  # a number that scales more channels than this is not made into a matrix


class Affine(Glue):
    """output[k] = K[k] z[k] + D[k] u[k] + offset[k]. A gap reaches only the outputs that depend on it."""

    def _define(self, K: Array, D: Array | None = None, offset: Array | None = None) -> None:
        period, self.noutputs, self.ninputs = K.shape
        D = K[:, :, :0] if D is None else D
        self._table = glue_table(
            np.zeros(K.shape[:2]) if offset is None else offset, K.mT, D.mT, r=D.shape[2]
        )
        self._declare(period=period, takes_phase=period > 1, flops=len(self._table) / period)
        self._declare(needs_u=bool(D.any()), feeds_u=bool(D.any()))
        self._start(np.zeros(1 if period > 1 else 0))

    def _stage(self, state: Array, steps: int) -> Stage | None:
        return Stage(affine, (self.noutputs, self.ninputs, 0), self._table)


def matrices_of(block: Affine) -> tuple[Array, Array, Array]:
    """K, D and offset, by phase."""
    rows, columns, period = block.noutputs, block.ninputs, block._can.period
    if block._transparent:  # a number, which may be too wide to have a table
        return cast(Gain, block)._K * np.eye(columns)[None], np.zeros((1, rows, 0)), np.zeros((1, rows))
    offset, Kt, Dt = np.split(block._table[2:].reshape(period, -1), [rows, rows * (1 + columns)], axis=1)
    return Kt.reshape(period, columns, rows).mT, Dt.reshape(period, block.ncontrols, rows).mT, offset


class Gain(Affine):
    """A constant or periodic matrix::

        output[k] = K[k] z[k]

    A gap in z reaches only the outputs that have a weight on it.

    Parameters
    ----------
    K : (outputs, m), or (p, outputs, m) by phase
        A number scales any number of channels. A 1-D sequence is one row if z has that many
        channels, and values by phase if z has one.
    """

    def __init__(self, K: ArrayLike) -> None:
        self._K = read.finite(K, "K").copy()
        matrices = read.matrices(self._K, "K", None, None)
        super().__init__(None, None if self._K.ndim == 0 else matrices.shape[1])
        self._transparent = self._K.ndim == 0
        if self._K.ndim > 1:
            self._define(matrices)

    def _bind(self, width: int) -> None:
        if self._transparent and width > _WIDEST_MATRIX:
            super()._bind(width)
        elif self._transparent:
            self._define(self._K * np.eye(width)[None])
        elif width in (1, len(self._K)):
            self._define(self._K.reshape(-1, 1, width))
        else:
            raise ModelError(
                f"K has shape {self._K.shape}, but z has {width} channels. "
                f"Give one matrix of shape (outputs, {width}), or one per phase as (p, outputs, {width})."
            )

    def _stage(self, state: Array, steps: int) -> Stage | None:
        return None if self._transparent and self.ninputs > _WIDEST_MATRIX else super()._stage(state, steps)

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        if not self._transparent:
            super()._advance(state, z, u, out)
        elif self._K:
            np.multiply(z, self._K, out=out)
        else:
            out[:] = 0.0


class Output(Affine):
    """From an estimate of the state to the model's noise-free output, sampled in that phase or not::

        output[k] = C[k] x[k] + D[k] u[k] + offset[k]

    It counts phases from 0. After ``Predictor(model, h)``, use ``Output(model.shift(h))``.

    Parameters
    ----------
    model : PeriodicSystem
    """

    _reads = ("C", "D", "offset")  # of the model whose states it is given

    def __init__(self, model: PeriodicSystem) -> None:
        self.model = check_model(model)
        super().__init__(ncontrols=model.ninputs, dt=model.dt)
        self._declare(has_model=True, calendar=model.calendar)
        self._define(model.C, model.D, model.offset)
        self._labels = (numbered("xhat", model.nstates), model.input_labels, model.output_labels)


class Predictor(Affine):
    """From a filter's x[k|k] to x[k+horizon|k], with u[k] held over the horizon::

        x[j+1|k] = A[j] x[j|k] + B[j] u[k]        j = k, ..., k + horizon - 1

    A sample costs the same at any horizon. For known future inputs, or error bars, use `forecast`.

    Parameters
    ----------
    model : PeriodicSystem
        With N = 0. Otherwise z[k] also tells of w[k], and x[k|k] alone is not enough.
    horizon : int
        Steps ahead, from 0.
    """

    _reads = ("A", "B")

    def __init__(self, model: PeriodicSystem, horizon: int) -> None:
        self.model, self.horizon = check_model(model), read.integer(horizon, "horizon")
        if self.horizon and model._seen()[3].any():
            raise ModelError(
                "model has a cross covariance N, so a prediction needs the last innovation as well as "
                "x[k|k]. Use forecast, or read the filter's x after each step, which is x[k+1|k]."
            )
        super().__init__(ncontrols=model.ninputs, dt=model.dt)
        n, r, p = model.nstates, model.ninputs, model.period
        held = np.broadcast_to(np.eye(n + r)[n:], (p, r, n + r))
        step = np.concatenate([np.concatenate([model.A, model.B], axis=2), held], axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            whole = np.roll(across(step, self.horizon), (1 - self.horizon) % p, axis=0)
        if not np.isfinite(whole).all():
            raise ModelError(
                f"horizon={horizon} makes the prediction of this unstable model overflow. Shorten it."
            )
        self._declare(has_model=True, calendar=model.calendar, lead=self.horizon)
        self._define(whole[:, :n, :n], whole[:, :n, n:])
        self._labels = (numbered("xhat", model.nstates), model.input_labels, numbered("xpred", model.nstates))
