"""Pipelines, their glue and the impairments in a file: the arguments, width and state of each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from systems._support.errors import MAX_ELEMENTS
from systems._support.linalg import Array

from .._core.block import Block, Series
from .._core.fields import Damaged, Fields, Kind
from .._core.stored_labels import keeping_labels
from .._kernels.glue import GAP_MARK
from .controller import Controller
from .gains import Gain, Output, Predictor
from .glue import Glue
from .impairments import Dropout, Impairment, Noise, RandomDelay
from .linear import Linear, state_parts
from .parallel import Parallel
from .signals import Delay, Select, Unwrap

Meaning = dict[str, Any]


def _read_phase(block: Glue, state: Array) -> Meaning:
    return {"phase": block._phase(state)}


def _write_phase(block: Glue, state: Array, fields: Fields) -> None:
    block._enter(state, fields.count("phase", block._can.period - 1))


def _glue(
    kind: type[Block],
    arguments: Callable[[Any], Meaning],
    keys: str,
    read: Callable[[Any, Array], Meaning] = _read_phase,
    write: Callable[[Any, Array, Fields], None] = _write_phase,
    check: Callable[[Fields, int], object] = lambda fields, width: None,
) -> Kind:
    """`keys` are the constructor's. `check` sees that the file holds a state, before room is made for it."""

    def describe(block: Block) -> Meaning:
        state = None if block.ninputs is None else read(block, block.state)
        return arguments(block) | {"width": block.ninputs, "state": state}

    def build(fields: Fields) -> Block:
        block = kind(**{key: fields[key] for key in keys.split()})
        width = None if fields["width"] is None else fields.count("width", MAX_ELEMENTS)
        if block.ninputs is None and width is not None:
            check(fields, width)
            block._fix_width(width)
        if width != block.ninputs:
            raise Damaged(f"width should be {block.ninputs}")
        if width is not None:
            state = block.state
            write(block, state, fields.part("state"))
            block.state = state
        return block

    return Kind(kind.__name__, describe, build)


def _linear_arguments(block: Linear) -> Meaning:
    x0 = state_parts(block, block._initial)["x"]
    return {"system": block.model, "x0": x0, "missing": "hold" if block._skip else "raise"}


def _read_linear(block: Linear, state: Array) -> Meaning:
    return _read_phase(block, state) | state_parts(block, state)


def _write_linear(block: Linear, state: Array, fields: Fields) -> None:
    _write_phase(block, state, fields)
    fields.fill(state_parts(block, state))


def _write_line(block: Delay, state: Array, fields: Fields) -> None:
    state[2:] = np.where(np.isnan(fields["line"]), GAP_MARK, fields["line"]).ravel()


def _read_angles(block: Unwrap, state: Array) -> Meaning:
    last, seen = state.reshape(2, block.ninputs)
    return {"last": np.where(seen, last, np.nan)}


def _write_angles(block: Unwrap, state: Array, fields: Fields) -> None:
    seen = ~np.isnan(fields["last"])
    state[:] = np.concatenate([np.where(seen, fields["last"], 0.0), seen])


def _read_count(block: Impairment, state: Array) -> Meaning:
    return {"count": int(state[0])} | ({"last": block._last(state)} if isinstance(block, RandomDelay) else {})


def _write_count(block: Impairment, state: Array, fields: Fields) -> None:
    state[0] = fields.count("count", 2**53)
    if isinstance(block, RandomDelay):
        gaps = np.isnan(fields["last"])
        state[1:] = np.concatenate([np.where(gaps, 0.0, fields["last"]), gaps])


def _check_last(fields: Fields, width: int) -> object:
    return fields.part("state").array("last", width)


def _dropout_arguments(block: Dropout) -> Meaning:
    probability = block._chances[:, 0] if block._together else block._chances
    return {"probability": probability, "seed": block.seed, "together": block._together}


def _pipeline(kind: type[Series] | type[Parallel]) -> Kind:
    return Kind(
        kind.__name__,
        lambda block: {"blocks": list(block.blocks)},
        lambda fields: kind(*fields.of("blocks", list)),
    )


def _describe_controller(block: Controller) -> Meaning:
    law = block.blocks[1]
    arguments = {key: getattr(block, key) for key in ("estimator", "law", "limits", "predictor")}
    return arguments | {"state": _read_phase(law, law.state)}


def _build_controller(fields: Fields) -> Controller:
    options = {"limits": fields["limits"], "predictor": fields.of("predictor", bool)}
    block = Controller(fields["estimator"], fields["law"], **options)
    law = block.blocks[1]
    _write_phase(law, state := law.state, fields.part("state"))
    law.state = state
    return block


KINDS: dict[type, Kind] = {
    Series: _pipeline(Series),
    Parallel: _pipeline(Parallel),
    Controller: Kind("Controller", _describe_controller, _build_controller),
    Gain: _glue(Gain, lambda block: {"K": block._K}, "K"),
    Output: _glue(Output, lambda block: {"model": block.model}, "model"),
    Predictor: _glue(
        Predictor, lambda block: {"model": block.model, "horizon": block.horizon}, "model horizon"
    ),
    Select: _glue(Select, lambda block: {"indices": block.indices}, "indices"),
    Linear: _glue(Linear, _linear_arguments, "system x0 missing", _read_linear, _write_linear),
    Delay: _glue(
        Delay,
        lambda block: {"steps": block.steps, "initial": block._fill},
        "steps initial",
        lambda block, state: {"line": block._line(state)},
        _write_line,
        lambda fields, width: fields.part("state").array("line", fields["steps"], width),
    ),
    Unwrap: _glue(
        Unwrap,
        lambda block: {"indices": block.indices, "period": block.period},
        "indices period",
        _read_angles,
        _write_angles,
        _check_last,
    ),
    Noise: _glue(
        Noise, lambda block: {"cov": block._cov, "seed": block.seed}, "cov seed", _read_count, _write_count
    ),
    Dropout: _glue(Dropout, _dropout_arguments, "probability seed together", _read_count, _write_count),
    RandomDelay: _glue(
        RandomDelay,
        lambda block: {"probability": block._chances[:, 0], "seed": block.seed},
        "probability seed",
        _read_count,
        _write_count,
        _check_last,
    ),
}
KINDS |= {block: keeping_labels(KINDS[block]) for block in (Output, Predictor, Linear)}
