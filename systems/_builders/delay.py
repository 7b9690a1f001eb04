"""Measurements that are, at random and unmarked, one step old."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._design.stability import is_stable, stationary_covariance
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support.arguments import check_model
from .._support.errors import ModelError, check_size
from .._support.linalg import STAND_IN_VARIANCE, UNUSED_VARIANCE, factor, joint, outer, preceding


def with_random_delay(model: PeriodicSystem, probability: ArrayLike) -> PeriodicSystem:
    """The model whose Kalman filter is the best linear estimator under random one-step delay.

    With probability q the whole sample received at k is y[k-1] instead of y[k]. That is::

        z[k] = q y[k-1] + (1 - q) y[k] + white noise of covariance q (1 - q) E[d d'],  d = y[k] - y[k-1]

    This is Nakamori's estimator, corrected. The process is stationary from before the first sample.

    Parameters
    ----------
    model : PeriodicSystem
        Stable, without inputs, and with every channel sampled.
    probability : scalar or one per phase, from 0 to 1

    Returns
    -------
    PeriodicSystem
        With n + m states: x[k], then y[k-1] less its offset.
    """
    chance = read.probabilities(probability, "phase")
    for fault, what in (
        (check_model(model).B.any() or model.D.any(), "has inputs"),
        (not model.sampled.all(), "has channels that are not always sampled"),
        (not is_stable(model), "is not stationary"),
    ):
        if fault:
            raise ModelError(
                f"model {what}, which is outside the theory of unmarked random delay. "
                "Time-stamp the samples and use LateMeasurementFilter."
            )
    if model.period % len(chance) and len(chance) % model.period:
        raise ModelError(
            f"probability has {len(chance)} phases and model has period {model.period}; match them."
        )
    p, (m, n), g = math.lcm(model.period, len(chance)), model.C.shape[1:], model.Q.shape[1]
    check_size(p, (n + g + m) ** 2)
    A, C, G, Q, N, R, offset = (
        read.repeated(getattr(model, key), p) for key in ("A", "C", "G", "Q", "N", "R", "offset")
    )
    R = np.where(R < UNUSED_VARIANCE, R, STAND_IN_VARIANCE)
    q, one = read.repeated(chance, p)[:, None, None], np.tile(np.eye(m), (p, 1, 1))

    A = np.block([[A, np.zeros((p, n, m))], [C, 0 * one]])
    G = np.block([[G, np.zeros((p, n, m))], [np.zeros((p, m, g)), one]])
    Q = joint(Q, N, R)  # of (w, v), since v[k] is remembered in the next state
    change = np.block([C, -one]) @ factor(stationary_covariance(PeriodicSystem(A, G=G, Q=Q)))
    jump = change @ change.mT + R + outer(offset - preceding(offset))
    return PeriodicSystem(
        A,
        C=np.block([(1 - q) * C, q * one]),
        G=G,
        Q=Q,
        N=(1 - q) * Q[:, :, g:],
        R=(1 - q) ** 2 * R + q * (1 - q) * jump,
        offset=(1 - q[:, 0]) * offset + q[:, 0] * preceding(offset),
        **model._timing(p),
        outputs=model.output_labels,
        states=model.state_labels
        + [f"previous {label} ({n + i})" for i, label in enumerate(model.output_labels)],
    )
