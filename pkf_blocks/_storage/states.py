"""What the state of a recursive filter means, as named values, and the state that has that meaning.

Each `read` copies from a state vector, and each `write` fills in one that starts as the block's first.
"""

from typing import Any

import numpy as np

from systems._support.linalg import Array, diagonal

from .._filters.base import RecursiveFilter
from .._filters.diffuse import DiffusePart
from .._filters.exact import ExactFilter
from .._kernels import layout
from .._kernels.deferred import ILL_CONDITIONED_STEPS, MEAN_DEFERRED
from .._kernels.layout import (
    CANCELLATION,
    DIFFUSE_RESOLVED,
    DIFFUSE_ROWS,
    HAS_OVERRIDE,
    NOISE_FREE,
    NOISE_STEPS,
    PHASE,
    SQRT_FORM,
    SQRT_STEPS_LEFT,
    STARTED,
    STEADY,
)
from .archive import Damaged
from .kinds import Fields


def read_mean(block: RecursiveFilter, state: Array) -> dict[str, Any]:
    s = block._common(state)
    return {
        "phase": int(state[PHASE]),
        "started": bool(state[STARTED] == 1),
        "x": s.x,
        "innovation": np.where(s.status == layout.ABSENT, np.nan, s.e),
    }


def write_mean(block: RecursiveFilter, state: Array, fields: Fields) -> None:
    s, e = block._common(state), fields.array("innovation", block.ninputs)
    state[PHASE], state[STARTED] = fields.count("phase", block._period - 1), fields.of("started", bool)
    fields.fill({"x": s.x})
    s.e[:], s.status[:] = np.where(np.isnan(e), 0.0, e), np.where(np.isnan(e), layout.ABSENT, layout.USED)


def read_exact(block: ExactFilter, state: Array) -> dict[str, Any]:
    """The prediction x, with its covariance as P, or as F' F + infinity Z' metric Z."""
    s, c = block._common(state), block._spread(state)
    unknown = block._unknown(state)._asdict()
    spread = {"F": c.P} | unknown if c.head[SQRT_FORM] else {"P": block._covariance(state)}
    counts = {
        "age": int(state[NOISE_STEPS]),
        "strain": state[CANCELLATION],
        "noise_free": bool(c.head[NOISE_FREE]),
    }
    return (
        read_mean(block, state)
        | spread
        | {
            "assigned": bool(0 < state[STARTED] < 1),  # P was, before any sample
            "steady": bool(state[STEADY]),
            "rejected": s.status == layout.REJECTED,
            "rejections": s.rejections.astype(np.int64),
            "round_off": counts | _largest(c) | _deferral(block, state),
        }
    )


def write_exact(block: ExactFilter, state: Array, fields: Fields) -> None:
    write_mean(block, state, fields)
    (n, m, _), s, c = block._sizes, block._common(state), block._spread(state)
    rooted, round_off = "F" in fields or block._sqrt, fields.part("round_off")
    state[block._correction_at :] = 0.0
    c.P[:] = fields.array("F", n, n) if rooted else covariance(fields, "P", n)
    Z = fields.array("Z", None, n) if rooted else np.zeros((0, n))
    c.head[SQRT_FORM], c.head[NOISE_FREE] = rooted, round_off.of("noise_free", bool)
    block._set_unknown(state, DiffusePart(Z, _metric(fields, len(Z))))
    state[STARTED] = state[STARTED] or 0.5 * fields.of("assigned", bool)
    state[STEADY] = fields.of("steady", bool) and not rooted and block._targets is not None
    state[NOISE_STEPS], state[CANCELLATION] = round_off.count("age", n), round_off.of("strain", float)
    round_off.fill(_largest(c))
    _write_deferral(block, state, round_off)
    s.status[fields.array("rejected", m, dtype=np.bool_)] = layout.REJECTED
    s.rejections[:] = fields.array("rejections", m, dtype=np.int64)
    block._checked(state)


def _metric(fields: Fields, count: int) -> Array:
    return covariance(fields, "metric", count) if count and "metric" in fields else np.eye(count)


def _deferral(block: ExactFilter, state: Array) -> dict[str, Any]:
    """While P is ill conditioned: how long its factor is kept, and the mean as base + F' means."""
    d, steps = block._deferred(state), block._spread(state).head[SQRT_STEPS_LEFT]
    if not (d.head.any() or steps == 1):
        return {}
    counts = {
        "wary": int(d.head[ILL_CONDITIONED_STEPS]),
        "deferred": bool(d.head[MEAN_DEFERRED]),
        "keeps_factor": bool(steps),
    }
    return counts | {"base": d.base, "means": d.means}


def _write_deferral(block: ExactFilter, state: Array, fields: Fields) -> None:
    if "wary" in fields:
        d, head = block._deferred(state), block._spread(state).head
        d.head[ILL_CONDITIONED_STEPS], d.head[MEAN_DEFERRED] = (
            fields.count("wary", block.noutputs + 1),
            fields.of("deferred", bool),
        )
        head[SQRT_STEPS_LEFT] = max(head[SQRT_STEPS_LEFT], fields.of("keeps_factor", bool))
        fields.fill({"base": d.base, "means": d.means})


def _largest(c: layout.CovarianceState) -> dict[str, Array]:
    return {"largest_variance": c.largest_variance, "largest_mean": c.largest_mean, "drift": c.drift}


def covariance(fields: Fields, key: str, n: int) -> Array:
    """A computed one, which round-off may have left a little indefinite."""
    P = fields.array(key, n, n)
    if max(-diagonal(P).min(), np.abs(P - P.T).max()) > 1e-9 * np.abs(P).max():
        raise Damaged(f"{key} is not a covariance")
    return P


# A sample that `correct` has taken is stored as it came, and taken again on loading. That cannot be done
# if it brought its own R or C, or if x or P was then assigned. What the correction found is stored instead.


def read_correction(block: ExactFilter, state: Array) -> dict[str, Any]:
    rooted = state[block._spread_at + SQRT_FORM]
    absorbed = {"determined": int(block._spread(state).head[DIFFUSE_RESOLVED])} if rooted else {}
    metric = {"metric": block._factors(state)[1].metric} if rooted else {}
    return _correction(block, state) | metric | absorbed | _deferral(block, state)


def write_correction(block: ExactFilter, state: Array, fields: Fields) -> None:
    (n, m, _), s, head = block._sizes, block._common(state), block._spread(state).head
    if head[SQRT_FORM]:
        head[DIFFUSE_RESOLVED] = fields.count("determined", int(head[DIFFUSE_ROWS]))
        stored, left = block._sources(state), int(head[DIFFUSE_ROWS] - head[DIFFUSE_RESOLVED])
        stored.metric_before[:], stored.metric[:] = (
            stored.metric,
            np.pad(_metric(fields, left), (0, n - left)),
        )
    else:
        covariance(fields, "P", n)
    fields.fill(_correction(block, state))
    _write_deferral(block, state, fields)
    layout.correction_row(state, block._correction_at, n, m).x[:] = s.filtered
    s.rejections[:] += s.status == layout.REJECTED
    state[HAS_OVERRIDE] = 1.0


def _correction(block: ExactFilter, state: Array) -> dict[str, Array]:
    """x[k|k] and its covariance. With N, also what the sample tells of the process noise."""
    (n, m, _), c = block._sizes, block._spread(state)
    found = layout.correction_row(state, block._correction_at, n, m)
    places = {"x": block._common(state).filtered}
    if block._cross:
        places |= {"white": found.white, "with_state": found.U, "with_noise": found.V}
    if not c.head[SQRT_FORM]:
        return places | {"P": found.P}
    sources = block._sources(state).array[1:]
    finite = n + int(c.head[DIFFUSE_RESOLVED])
    places |= {"F": sources[:finite], "Z": sources[finite : n + int(c.head[DIFFUSE_ROWS])]}
    return places | ({"other_noise": found.P} if block._cross else {})
