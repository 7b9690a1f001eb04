"""What each kind of block puts in a C header: its text, its tables and the conditions of its lines."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from systems import ModelError, PeriodicSystem
from systems._support import arguments as read
from systems._support.errors import check_limit, warn
from systems._support.linalg import Array, apply, deviations, diagonal, factor, joint, nonzero

from .._core.block import Block
from .._core.states import half_done
from .._filters import tables
from .._filters.fir import FIRFilter, past_samples
from .._filters.kalman import KalmanFilter, recursion_of
from .._filters.steady import SteadyStateFilter, skips_gaps, warn_of_losses
from .._pipeline.gains import Affine, matrices_of
from .._pipeline.linear import Linear, state_parts
from .._pipeline.signals import Select
from . import c_exact, c_source

_MOST_NUMBERS = 2**22  # about 100 MB of text
_LARGEST_STATE = 2**17  # numbers of the exact filter, of which a call keeps a copy on the stack
_FLOAT_RATIO = 1e11  # a ratio of variances whose root, times float's eps, is a visible share of the noise


@dataclass
class HeaderParts:
    """`periodic` tables have the phase first, and `fixed` ones have none."""

    kind: str
    text: str
    model: PeriodicSystem
    phase: int
    periodic: dict[str, NDArray[Any]]
    fixed: dict[str, NDArray[Any]]
    conditions: set[str]
    sizes: dict[str, int] = field(default_factory=dict)
    age: int = 0


def check_count(numbers: float) -> None:
    cure = "Shorten the period; for a FIRFilter, raise eps or use SteadyStateFilter."
    check_limit("The number of constants in the header", numbers, _MOST_NUMBERS, cure)


def once(values: NDArray[Any]) -> NDArray[Any]:
    """A table by phase, or its first phase alone if all are the same."""
    return values[:1] if (values == values[0]).all() else values


def parts_of(blocks: Sequence[Block], ncontrols: int) -> HeaderParts:
    """The parts for a filter or a Linear, and the maps without memory that follow it."""
    head, *tail = blocks
    if isinstance(head, KalmanFilter):
        parts = _exact(head)
    elif isinstance(head, SteadyStateFilter):
        parts = _steady(head)
    elif isinstance(head, FIRFilter):
        parts = _fir(head)
    elif isinstance(head, Linear):
        parts = _linear(head)
    else:
        raise ModelError(
            "block must be a KalmanFilter, SteadyStateFilter, FIRFilter or Linear, alone or followed by "
            f"Gain, Output or Select, not a {type(head).__name__}. For a model, pass KalmanFilter(model). "
            "A Controller is exported alone, and its estimator must be one of the first two."
        )
    if isinstance(head, Linear):
        # Its output is C x + D z + offset, so the maps go into those tables.
        model = head.model
        H, J, bias = _joined(tail, head.noutputs, ncontrols, parts)
        C, D, offset = (read.repeated(M, len(H)) for M in (model.C, model.D, model.offset))
        parts.periodic |= {"C": H @ C, "D": H @ D, "offset": apply(H, offset) + bias, "J": J}
        return parts
    parts.text = c_source.REPORT + parts.text
    parts.periodic |= {"offset": head.model.offset * head.model.sampled, "sampled": head.model.sampled}
    parts.conditions |= {"inputs"} if head.ncontrols else set()
    if tail:
        parts.periodic |= zip(("H", "J", "bias"), _joined(tail, head.noutputs, ncontrols, parts), strict=True)
        parts.conditions.add("tail")
    return parts


def _dynamics(block: KalmanFilter | SteadyStateFilter) -> dict[str, NDArray[Any]]:
    if block._holds_sample(block._state):
        raise half_done()
    C, D = block.model._seen()[:2]
    return {"A": block.model.A, "B": block.model.B, "C": C, "D": D}


def _steady(block: SteadyStateFilter) -> HeaderParts:
    warn_of_losses(block)
    gains = {"L": block.design.filter_gain, "K": block.design.predictor_gain}
    return HeaderParts(
        "Steady-state periodic Kalman filter",
        c_source.STEADY,
        block.model,
        block.phase,
        _dynamics(block) | gains,
        {"start": block.x},
        {"gaps"} if skips_gaps(block) else set(),
    )


def _fir(block: FIRFilter) -> HeaderParts:
    past = np.insert(past_samples(block, block.state), 0, 0.0, axis=0)
    return HeaderParts(
        "FIR periodic Kalman filter",
        c_source.FIR,
        block.model,
        block.phase,
        {"taps": np.concatenate([block.taps, block.input_taps], axis=-1)},
        {"start": past},
        set(),
        {"WINDOW": block.window},
    )


def _linear(block: Linear) -> HeaderParts:
    model, state = block.model, state_parts(block, block.state)
    return HeaderParts(
        "Periodic linear system",
        c_source.LINEAR,
        model,
        block._phase(block.state),
        {"A": model.A, "B": model.B},
        {"start": state["x"], "held": state["last"]},
        {"linear", "gaps"} if len(state["last"]) else {"linear"},
    )


def _exact(block: KalmanFilter) -> HeaderParts:
    model, periodic = block.model, _dynamics(block)
    n, m = model.nstates, model.noutputs
    (W, S), cross = model._noise(), bool(model.N.any())
    span = n + m + n * cross
    cure = "Use SteadyStateFilter, or fewer states or channels."
    check_limit("The size of the exact filter's state in C", (2 * n + m) * span, _LARGEST_STATE, cure)
    noises = {"V": joint(model.R, S.mT, W)} if cross else {"V": model.R, "W": W}
    noises = {key: once(cov) for key, cov in noises.items()}
    check_count(sum(cov.size for cov in noises.values()))
    periodic |= {key: _sources(factor(cov)) for key, cov in noises.items()}
    periodic["noisy"], exact = tables.noisy_from(model), recursion_of(block)
    state = exact.view(block.state)
    F, diffuse = state.factors()
    Z = diffuse.independent()
    fixed = {"start": block.x, "prior": _sources(F.T), "peak": state.cov.largest_variance}
    conditions = {"exact", "gaps", "cross"} if cross else {"exact", "gaps"}
    if exact.gate < np.inf:
        fixed["gate"] = np.array([exact.gate])
        conditions.add("gate")
    text = c_exact.CORRELATED if cross else c_exact.INDEPENDENT
    sizes = {"NNOISES": m + n * cross}
    if len(Z := Z[Z.any(axis=1)]):
        fixed["diffuse"], sizes["NUNKNOWN"] = np.insert(Z / np.abs(Z).max(), 0, 1.0, axis=1), len(Z)
        conditions.add("diffuse")
    age = state.noise_steps
    return HeaderParts(
        "Exact periodic Kalman filter", text, model, block.phase, periodic, fixed, conditions, sizes, age
    )


def warn_if_too_vague_for_float(block: KalmanFilter) -> None:
    """Rehearse the first samples, of which there are a few more than states.

    Where they leave what they read far more uncertain than their noise, the estimates become as large, and
    the round-off of those outlasts them.
    """
    model, ratio, (F, (Z, _)) = block.model, 0.0, recursion_of(block).view(block.state).factors()
    noise = (diagonal(model.R) + (model.C @ model._noise()[0] * model.C).sum(axis=2)) * model.sampled
    due = int(model.sampled.any(axis=1).sum())
    with suppress(ModelError):  # an overflow, which C refuses too
        twin = KalmanFilter(model, P0=np.where(np.diag(Z.any(axis=0)), np.inf, F.T @ F), form="sqrt")
        twin.phase = block.phase
        for _ in range(min((min(model.nstates, 30) + 2) * model.period // max(due, 1), 10_000)):
            if model.sampled[k := twin.phase].any():
                twin.correct(model.offset[k], 0)
                terms = model.C[k] ** 2 @ (recursion_of(twin).view(twin.state).factors()[0] ** 2).sum(axis=0)
                ratio = max(ratio, (terms / np.where(noise[k] > 0, noise[k], np.inf)).max())
            twin.predict(0)
    if ratio > _FLOAT_RATIO:
        warn(
            f"The first samples leave variances of {ratio:.0e} times their noise, which is too vague a "
            'start for float: its round-off would stay in the estimates. Use dtype="double" or a smaller, '
            "finite P0, or run the filter on some data before exporting it."
        )


def _sources(F: Array) -> Array:
    """For each column of a factor of a covariance, a row of a variance and of the column in that unit."""
    deviation = deviations(F @ F.mT)[..., None]
    unit = np.abs(np.take_along_axis(F, np.abs(F / nonzero(deviation)).argmax(axis=-2, keepdims=True), -2))
    return np.concatenate([unit**2, F / nonzero(unit)], axis=-2).mT


def _joined(
    tail: Sequence[Block], width: int, ncontrols: int, head: HeaderParts
) -> tuple[Array, Array, Array]:
    """The blocks in turn as one map H x + J u + bias, in tables that follow the head's phase."""
    period = head.model.period if "linear" in head.conditions else 1
    H, J, bias = np.eye(width)[None], np.zeros((1, width, ncontrols)), np.zeros((1, width))
    H, J, bias = (read.repeated(M, period) for M in (H, J, bias))
    for block in tail:
        K, D, offset, phase = _affine(block)
        period = math.lcm(period, len(K))
        check_count(period * block.noutputs * max(width, block.ninputs))
        K, D, offset = (read.repeated(np.roll(M, head.phase - phase, 0), period) for M in (K, D, offset))
        H, J = (K @ read.repeated(M, period) for M in (H, J))
        J[:, :, : D.shape[2]] += D
        bias = apply(K, read.repeated(bias, period)) + offset
    return H, J, bias


def _affine(block: Block) -> tuple[Array, Array, Array, int]:
    """K, D and offset by phase, for output = K z + D u + offset, and the block's phase."""
    rows, columns = block.noutputs, block.ninputs
    if isinstance(block, Select):
        K = np.eye(columns)[None, list(block.indices)]
    elif isinstance(block, Affine):
        return *matrices_of(block), block._phase(block.state)
    else:
        raise ModelError(
            f"block has a {type(block).__name__} after its first member, where only Gain, Output, Select and "
            "Predictor can be exported. Export a filter or a Linear under a name of its own, and call both."
        )
    return K, np.zeros((1, rows, 0)), np.zeros((1, rows)), 0
