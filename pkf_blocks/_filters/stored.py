"""Filters and smoothers in a file: the arguments of each, what its state means, and any sample it holds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from systems import PeriodicSystem
from systems._support.linalg import Array

from .._core.fields import Damaged, Fields, Kind
from .._core.stored_labels import keeping_labels
from .._kernels import backward, increments, layout
from . import chandrasekhar
from .base import RecursiveFilter
from .chandrasekhar import ChandrasekharFilter
from .delay import RandomDelayFilter
from .exact import ExactRecursion
from .fir import FIRFilter, past_samples
from .kalman import KalmanFilter
from .late import LateMeasurementFilter
from .smoothers import FixedLagSmoother, FixedPointSmoother
from .state import ExactState
from .steady import SteadyStateFilter

Meaning = dict[str, Any]


def _read_view(block: RecursiveFilter, state: Array) -> Meaning:
    return block._view(state).to_fields()


def _write_view(block: RecursiveFilter, state: Array, fields: Fields) -> None:
    block._view(state).from_fields(fields, block.model.period)


def _read_exact(exact: ExactRecursion, state: Array) -> Meaning:
    return exact.view(state).to_fields()


def _write_exact(exact: ExactRecursion, state: Array, fields: Fields) -> None:
    exact.view(state).from_fields(fields, exact.model.period)


def _recursive(
    name: str,
    arguments: Callable[[Any], Meaning],
    build: Callable[[PeriodicSystem, Fields], RecursiveFilter],
    read: Callable[[Any, Array], Meaning] = _read_view,
    write: Callable[[Any, Array, Fields], None] = _write_view,
) -> Kind:
    """`read` and `write` see only states that are between steps."""

    def describe(block: Any) -> Meaning:
        state, held = block._view(block.state), None
        if state.corrected:
            z, u = state.pending()
            held = {"z": z[0], "u": u[0] if state.has_input else None}
            held["found"] = state.correction_to_fields() if state.has_override else None
            state = state.without_sample()
        return {"model": block.model} | arguments(block) | {"state": read(block, state.vector), "held": held}

    def built(fields: Fields) -> RecursiveFilter:
        block = build(fields.of("model", PeriodicSystem), fields)
        state = block.state
        write(block, state, fields.part("state"))
        block.state = state
        if fields["held"] is not None:
            _hold(block, fields.part("held"))
        return block

    return Kind(name, describe, built)


def _hold(block: RecursiveFilter, held: Fields) -> None:
    """A sample that `correct` had taken is stored as it came, and taken again.

    That cannot be done if it brought its own R or C, or if x or P was then assigned. What the correction
    found is then stored too.
    """
    z = held.array("z", block.ninputs)
    u = None if held["u"] is None else held.array("u", block.ncontrols)
    if held["found"] is None:
        block.correct(z, u)
        return
    if not isinstance(state := block._view(block.state), ExactState):
        raise Damaged("only a KalmanFilter can hold the result of a correction")
    state.correction_from_fields(held.part("found"))
    state.set_pending(z[None], np.zeros((1, block.ncontrols)) if u is None else u[None], u is not None)
    block.state = state.vector


def _x0(block: RecursiveFilter) -> Meaning:
    return {"x0": block._view(block._initial).mean.x}


def _start(exact: ExactRecursion) -> Meaning:
    """x0 and P0, as they could have been given."""
    return {"x0": exact.view(exact.initial).mean.x, "P0": exact.setup.prior.as_argument()}


def _form(exact: ExactRecursion) -> Meaning:
    return _start(exact) | {"form": "sqrt" if exact.setup.always_sqrt else "covariance"}


def _given(fields: Fields, *keys: str) -> Meaning:
    """Arguments, which the constructor checks."""
    return {key: fields[key] for key in keys}


def _read_late(block: LateMeasurementFilter, state: Array) -> Meaning:
    current, behind, _, rows = block._pieces(state)
    z, u = block._history(state)
    unused = ((0, len(rows) - len(z)), (0, 0))
    return _read_exact(block._exact, current) | {
        "behind": _read_exact(block._exact, behind),
        "kept": len(z),
        "z": np.pad(z, unused),
        "u": np.pad(u, unused),
    }


def _late(model: PeriodicSystem, fields: Fields) -> LateMeasurementFilter:
    fields.part("state").array("z", fields.of("max_age", int) + 1, model.noutputs)
    return LateMeasurementFilter(model, **_given(fields, "max_age", "x0", "P0", "form"))


def _write_late(block: LateMeasurementFilter, state: Array, fields: Fields) -> None:
    current, behind, _, rows = block._pieces(state)
    _write_exact(block._exact, current, fields)
    _write_exact(block._exact, behind, fields.part("behind"))
    z, u = fields.array("z", len(rows), block.ninputs), fields.array("u", len(rows), block.ncontrols)
    kept = fields.count("kept", len(rows))
    block._keep(state, z[:kept], u[:kept])


def _links(link: backward.SmootherRow) -> dict[str, Array]:
    """What the backward pass needs of each step. `_kernels.backward` has its equations."""
    return {
        "filtered": link.x,
        "P_pred": link.P,
        "F": link.F,
        "FP": link.FP,
        "H": link.H,
        "news": link.weighted_innovation,
    }


def _read_lag(block: FixedLagSmoother, state: Array) -> Meaning:
    own, last, (slot, filled), ring = block._pieces(state)
    link = backward.smoother_row(np.roll(ring, int(filled - slot), axis=0), *block._sizes[:2])
    window = _links(link) | {"present": link.status == layout.USED}
    return _read_exact(block._exact, own) | {"output": last, "kept": int(filled), "window": window}


def _check_window(fields: Fields, n: int) -> None:
    """Before room is made for the lag."""
    fields.part("state").part("window").array("F", fields.of("lag", int) + 1, n, n)


def _lag(model: PeriodicSystem, fields: Fields) -> FixedLagSmoother:
    _check_window(fields, model.nstates)
    return FixedLagSmoother(model, **_given(fields, "lag", "x0", "P0"))


def _write_lag(block: FixedLagSmoother, state: Array, fields: Fields) -> None:
    own, last, place, ring = block._pieces(state)
    _write_exact(block._exact, own, fields)
    fields.fill({"output": last})
    link, window, kept = (
        backward.smoother_row(ring, *block._sizes[:2]),
        fields.part("window"),
        fields.count("kept", len(ring)),
    )
    window.fill(_links(link))
    link.status[:] = layout.USED * window.array("present", *link.status.shape, dtype=np.bool_)
    place[:] = kept % len(ring), kept


def _read_point(block: FixedPointSmoother, state: Array) -> Meaning:
    before, after, x, P, taken = block._pieces(state)
    return _read_exact(block._before, before) | {
        "joined": _read_exact(block._after, after),
        "output": x,
        "output_P": P.reshape(len(x), len(x)),
        "taken": int(taken[0]),
    }


def _write_point(block: FixedPointSmoother, state: Array, fields: Fields) -> None:
    before, after, x, P, taken = block._pieces(state)
    _write_exact(block._before, before, fields)
    _write_exact(block._after, after, fields.part("joined"))
    fields.fill({"output": x, "output_P": P.reshape(len(x), len(x))})
    taken[0] = fields.count("taken", block.point + 1)


def _random_delay(model: PeriodicSystem, fields: Fields) -> RandomDelayFilter:
    if lag := fields.of("lag", int):
        _check_window(fields, model.nstates + model.noutputs)
    return RandomDelayFilter(model, fields["probability"], lag)


def _read_inner(block: RandomDelayFilter, state: Array) -> Meaning:
    inner: Any = block._inner
    return (_read_lag if block.lag else _read_view)(inner, state)


def _write_inner(block: RandomDelayFilter, state: Array, fields: Fields) -> None:
    inner: Any = block._inner
    (_write_lag if block.lag else _write_view)(inner, state, fields)


def _chandrasekhar_arguments(block: ChandrasekharFilter) -> Meaning:
    variant = next(name for name, code in chandrasekhar._VARIANTS.items() if code == block._variant)
    return _start(block._covariances.exact) | _x0(block) | {"variant": variant}


def _increments(block: ChandrasekharFilter, state: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The paper's quantities, and the largest values that they have had, by which round-off is judged."""
    d = block._increments(state)
    g = increments.chandrasekhar_gains(d.gains, *block._sizes[:2])
    values = {"Y": d.Yt.T, "M": d.M, "S": g.S, "CP": g.U, "K": g.K.mT, "whitener": g.T}
    values |= {"white_CP": g.Uw, "white_K": g.Kw.mT, "variances": d.variances}
    largest = {"variances": d.highest, "floor": d.floor, "M": d.weights}
    return values, largest | {"pivots": g.highest, "signals": g.signal, "terms": g.size}


def _read_chandrasekhar(block: ChandrasekharFilter, state: Array) -> Meaning:
    head, (values, largest) = block._increments(state).head, _increments(block, state)
    flags = {"spoiled": bool(head[increments.NEEDS_RESTART]), "moving": bool(head[increments.GAINS_CHANGING])}
    return (
        _read_view(block, state)
        | values
        | {"steady": block._view(state).steady, "periods": int(head[increments.PERIODS])}
        | {"round_off": largest | flags | {"age": int(head[increments.PERIODS_SINCE_RESTART])}}
    )


def _write_chandrasekhar(block: ChandrasekharFilter, state: Array, fields: Fields) -> None:
    _write_view(block, state, fields)
    head, round_off = block._increments(state).head, fields.part("round_off")
    rank = len(fields.array("M", None, None))
    fits = rank <= block._room  # another machine may leave less room; the next period then starts afresh
    head[increments.RANK], head[increments.PERIODS] = rank * fits, fields.count("periods", 2**48)
    head[increments.PERIODS_SINCE_RESTART], head[increments.GAINS_CHANGING] = (
        round_off.count("age", 2**48),
        round_off.of("moving", bool),
    )
    head[increments.NEEDS_RESTART], block._view(state).steady = (
        round_off.of("spoiled", bool) or not fits,
        fields.of("steady", bool),
    )
    for source, places in zip((fields, round_off), _increments(block, state), strict=True):
        source.fill({key: place for key, place in places.items() if fits or key not in ("Y", "M")})


def _fir_fields(block: FIRFilter) -> Meaning:
    state = {"phase": block.phase, "past": past_samples(block, block.state)}
    return {"model": block.model, "eps": block._eps, "state": state}


def _fir(fields: Fields) -> FIRFilter:
    model, given = fields.of("model", PeriodicSystem), fields.part("state")
    past = given.array("past", None, model.noutputs + model.ninputs)
    block = FIRFilter(model, fields["eps"])
    state = block.state
    block._enter(state, given.count("phase", model.period - 1))
    rows = past_samples(block, state)
    shared = min(len(rows), len(past))  # round-off may settle the window a sample differently here
    rows[len(rows) - shared :] = past[len(past) - shared :]
    block.state = state
    return block


_KINDS = {
    KalmanFilter: _recursive(
        "KalmanFilter",
        lambda block: (
            _form(block._exact) | {"gate": block._exact.gate if block._exact.gate < np.inf else None}
        ),
        lambda model, fields: KalmanFilter(model, **_given(fields, "x0", "P0", "form", "gate")),
    ),
    SteadyStateFilter: _recursive(
        "SteadyStateFilter",
        lambda block: _x0(block) | {"missing": "skip" if block._skip else "raise"},
        lambda model, fields: SteadyStateFilter(model, **_given(fields, "x0", "missing")),
    ),
    ChandrasekharFilter: _recursive(
        "ChandrasekharFilter",
        _chandrasekhar_arguments,
        lambda model, fields: ChandrasekharFilter(model, **_given(fields, "x0", "P0", "variant")),
        _read_chandrasekhar,
        _write_chandrasekhar,
    ),
    LateMeasurementFilter: _recursive(
        "LateMeasurementFilter",
        lambda block: _form(block._exact) | {"max_age": block.max_age},
        _late,
        _read_late,
        _write_late,
    ),
    FixedLagSmoother: _recursive(
        "FixedLagSmoother",
        lambda block: _start(block._exact) | {"lag": block.lag},
        _lag,
        _read_lag,
        _write_lag,
    ),
    FixedPointSmoother: _recursive(
        "FixedPointSmoother",
        lambda block: _start(block._before) | {"point": block.point},
        lambda model, fields: FixedPointSmoother(model, **_given(fields, "point", "x0", "P0")),
        _read_point,
        _write_point,
    ),
    RandomDelayFilter: _recursive(
        "RandomDelayFilter",
        lambda block: {"model": block._undelayed, "probability": block._chances, "lag": block.lag},
        _random_delay,
        _read_inner,
        _write_inner,
    ),
    FIRFilter: Kind("FIRFilter", _fir_fields, _fir),
}
KINDS = {block: keeping_labels(kind) for block, kind in _KINDS.items()}
