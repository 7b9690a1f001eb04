"""Series, parallel and feedback connections. The parts' noises are independent, and are carried along."""

import math
from typing import Any

import numpy as np

from .._support import arguments as read
from .._support.arguments import common_dt
from .._support.dates.calendars import common_calendar
from .._support.errors import ModelError, check_size, warn
from .._support.linalg import Array, apply, factor, joint
from .clock import is_uneven


def connect(how: str, a: Any, b: Any, sign: float) -> dict[str, Any]:
    """The arguments of the model that joins the models a and b. In series, a feeds b."""
    (ma, ra), (mb, rb) = a.shape, b.shape
    if not {"series": ma == rb, "parallel": a.shape == b.shape, "feedback": (ma, ra) == (rb, mb)}[how]:
        raise ModelError(
            f"The sizes do not match for a {how} connection: one system has {ra} inputs and {ma} outputs, "
            f"the other {rb} inputs and {mb} outputs."
        )
    # Both parts' inputs are wiring @ (both outputs) + feed @ u, and z = pick @ (both outputs).
    wiring, feed, pick = np.zeros((ra + rb, ma + mb)), np.eye(ra + rb, ra), np.eye(ma, ma + mb)
    if how == "parallel":
        feed[ra:], pick[:, ma:] = np.eye(rb), sign * np.eye(mb)
    else:
        wiring[ra:, :ma] = np.eye(ma)
    if how == "series":
        pick = np.eye(mb, ma + mb, ma)
    if how == "feedback":
        wiring[:ra, ma:] = sign * np.eye(mb)
    labels = {"inputs": a.input_labels, "outputs": (b if how == "series" else a).output_labels}
    return _wire(a, b, wiring, feed, pick) | labels


def _wire(a: Any, b: Any, wiring: Array, feed: Array, pick: Array) -> dict[str, Any]:
    p = math.lcm(a.period, b.period)
    check_size(p, sum(max(s.nstates, s.ninputs, s.Q.shape[1]) + s.noutputs for s in (a, b)) ** 2)

    def both(key: str) -> Any:
        first, second = read.repeated(getattr(a, key), p), read.repeated(getattr(b, key), p)
        if first.ndim == 2:
            return np.hstack([first, second])
        upper, lower = (
            np.zeros((p, first.shape[1], second.shape[2])),
            np.zeros((p, second.shape[1], first.shape[2])),
        )
        return np.block([[first, upper], [lower, second]])

    A, B, C, D, G, Q, N, R, offset, sampled = map(
        both, ("A", "B", "C", "D", "G", "Q", "N", "R", "offset", "sampled")
    )
    loop = np.eye(D.shape[1]) - D @ wiring
    singular = np.abs(np.linalg.eigvals(loop)).min(axis=1, initial=1.0) < 1e-12
    if singular.any():
        raise ModelError(
            f"The loop has no solution in phase {np.argmax(singular)}: I - sign D1 D2 is singular."
        )
    solved = np.linalg.inv(loop)
    to_state, to_output = B @ wiring @ solved, pick @ solved

    for fault, what, cure in (
        (
            np.abs(to_state) * ~sampled[:, None, :],
            "A channel that is not sampled",
            "Connect first, then set sampled",
        ),
        (apply(to_state, offset)[:, :, None], "An offset", "Feed the offset in as an input"),
    ):
        if fault.any():
            phase = np.argmax(fault.any(axis=(1, 2)))
            raise ModelError(
                f"{what} would drive a state in phase {phase}, which a model cannot express. {cure}."
            )
    root, g = factor(joint(Q, N, R)), Q.shape[1]
    state_noise, output_noise = G @ root[:, :g] + to_state @ root[:, g:], to_output @ root[:, g:]
    return {
        "A": A + to_state @ C,
        "B": (B + to_state @ D) @ feed,
        "C": to_output @ C,
        "D": to_output @ D @ feed,
        "Q": state_noise @ state_noise.mT,
        "R": output_noise @ output_noise.mT,
        "N": state_noise @ output_noise.mT,
        "offset": apply(to_output, offset),
        "sampled": apply(np.abs(to_output), ~sampled) == 0,
        "dt": common_dt(a.dt, b.dt),
        "calendar": common_calendar(a.calendar, b.calendar, p),
        "intervals": _common_intervals(a.intervals, b.intervals, p),
    }


def _common_intervals(a: Array | None, b: Array | None, period: int) -> Array | None:
    """The schedule of two models joined. An even one gives way to an uneven one."""
    if a is None or b is None:
        known = a if b is None else b
        return None if known is None else read.repeated(known, period)
    a, b = read.repeated(a, period), read.repeated(b, period)
    if is_uneven(a) and is_uneven(b) and np.abs(a - b).max() > 1e-9 * a.max():
        message = "The two models were sampled on different intervals; the result keeps those of the first."
        warn(f"{message} Discretize both on one schedule, or shift one.")
    return a if is_uneven(a) else b
