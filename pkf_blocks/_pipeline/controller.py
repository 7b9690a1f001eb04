"""An estimator, a law and limits as one block, from the samples to the plant's input."""

import math
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, PeriodicSystem, Regulator, Servo
from systems._support import arguments as read
from systems._support.labels import check_order
from systems._support.levels import planned
from systems._support.linalg import Array

from .._core.base import BlockBase
from .._core.block import Block
from .._core.composite import Composite, Labels
from .._core.phases import is_out_of_step
from .._core.states import half_done
from .._kernels.chain import chain
from .._kernels.codes import CORRECT, HAS_INPUT, PREDICT, REPORT_ONLY, WHOLE
from .._running import samples, stages
from .._running.protocol import Capabilities
from .._running.samples import Sample
from .._running.stages import Place
from .laws import Clip, FeedbackLaw, Limits, check_sizes, read_limits

_array, _block_step = np.array, BlockBase.step
_RETRY = 32  # rows of a record after which machine code is looked for again


class Controller(Composite, Block):
    """An estimator and a law as one block, from the samples z and the reference r to the plant's input::

        xhat[k] = estimator.correct(z[k])
        u[k]    = clip(-gain[k] xhat[k] + reference_gain[k] r[k] + bias[k], low, high)
        estimator.predict(u[k])

    The estimator is told the input that the plant really gets, so nothing winds up at a limit. The reference
    takes the place of a block's known input: call ``step(z, r)``, and in a simulator wire r to the port u.

    Parameters
    ----------
    estimator : a filter that has `correct` and `predict`
        For a `Servo`, one built on its ``model``. It is not copied, so it moves when the controller does.
    law : Servo or Regulator
        The result of `systems.servo`, or of `systems.lqr`, which takes no r.
    limits : (low, high), optional
        Each is a number, one number for each input, or None for no limit.
    predictor : bool
        Act on x[k|k-1] in place of x[k|k], as a plant whose D is not zero requires. Then u[k] does not depend
        on z[k].

    Attributes
    ----------
    estimator, law, predictor
    """

    estimator: Any
    law: Servo | Regulator
    predictor: bool

    def __init__(
        self,
        estimator: Block,
        law: Servo | Regulator,
        *,
        limits: Limits = None,
        predictor: bool = False,
    ) -> None:
        _check_parts(estimator, law, predictor := read.flag(predictor, "predictor"))
        vars(self).update(estimator=estimator, law=law, predictor=predictor)  # which cannot be assigned
        self._limits = read_limits(limits, estimator.control_labels)
        feedback = FeedbackLaw(law)
        self._shared_period = math.gcd(estimator._can.period, len(law.gain))
        parts = [estimator, feedback] if self.limits is None else [estimator, feedback, Clip(*self.limits)]
        super().__init__(parts, tuple(parts))
        law_of(self)

    def step(
        self,
        z: Sample,
        u: Sample = None,
        *,
        r: Sample = None,
        phase: int | None = None,
        R: ArrayLike | None = None,
    ) -> Array:
        """``step(z, r)`` takes a sample and the reference, and returns the plant's input as a fresh array.

        The reference stands in the place of `u`, or is named `r`. It has a value for each tracked output, and
        is left out for a `Regulator`. Gaps, `phase` and `R` are as for the estimator's own `step`.
        """
        if r is None:
            r = u
        elif u is not None:
            raise ModelError("r is another name for a Controller's u. Give only one of them.")
        # Each call that is saved here is a visible share of a compiled step.
        if type(r) is float and self.ncontrols == 1:
            r = _array((r,))
        elif type(r) is list and {*map(type, r)} == {float}:
            r = _array(r)
        elif r is None and self.ncontrols:
            raise ModelError(f"r is missing. Call step(z, r) with the reference {self.control_labels}.")
        filter_state, law_state = self.estimator._state, self._members[1]._state
        if self._shared_period > 1 and filter_state.item(0) != law_state.item(0):
            self._follow_phase(filter_state, law_state)
        if phase is None and R is None:
            return _block_step(self, z, r)
        return _block_step(self, z, r, phase=phase, R=R)

    def _follow_phase(self, filter_state: Array, law_state: Array) -> None:
        """Put the law in the estimator's phase, if the user has stepped or reset the estimator by itself."""
        if self._shared_period > 1 and (behind := (filter_state[0] - law_state[0]) % self._shared_period):
            law_state[0] = (law_state[0] + behind) % len(self.law.gain)

    @property
    def limits(self) -> tuple[Array, Array] | None:
        """The lowest and the highest value of each of the plant's inputs, or None."""
        return self._limits

    def __repr__(self) -> str:
        law = type(self.law).__name__
        return f"<Controller: {self.ninputs} -> {self.noutputs}, a {law} on {self.estimator!r}>"

    def _given_u(self, units: Sequence[BlockBase]) -> Sequence[BlockBase]:
        return units[1:2]  # the law, whose known input is the reference

    def _capabilities(self, units: Sequence[BlockBase]) -> Capabilities:
        follows = isinstance(self.law, Servo)
        return super()._capabilities(units)._replace(needs_u=follows, feeds_u=follows)

    def _connect(self, units: Sequence[BlockBase], width: int | None) -> None:
        self.ninputs, self.noutputs = self.estimator.ninputs, self.estimator.ncontrols

    def _end_labels(self, units: Sequence[BlockBase]) -> tuple[Labels, Labels]:
        return self.estimator._labels[:2]

    def _lay_out(self, places: list[Place], source: int, target: int, free: int) -> int:
        """The estimator has two places: one before the law, and one after it, where u is known."""
        estimator, law, *clips = self._members
        z, u = slice(source, source + self.ninputs), slice(target, target + self.noutputs)
        xhat = slice(free, free + estimator.noutputs)
        before, after = (REPORT_ONLY, WHOLE) if self.predictor else (CORRECT, PREDICT | HAS_INPUT)
        # Until u is computed its place holds any finite values, which cannot reach the estimate.
        places += [Place(estimator, z, xhat, before, u), Place(law, xhat, u)]
        places += [Place(clip, u, u) for clip in clips]
        places.append(Place(estimator, z, xhat, after, u))
        return xhat.stop

    def _advance(self, state: Array, z: Array, u: Array, out: Array) -> None:
        if self._holds_sample(state):
            raise half_done()
        link = None
        for t in range(len(z)):
            if link is None and t % _RETRY == 1 and u.shape[1] == self.ncontrols:
                link = self._link_to(state)
            if link is not None and not link(z[t], u[t], out[t], WHOLE):
                continue
            link, start = None, perf_counter()  # after a fault the estimator may need another kernel
            try:
                with planned(len(z) - t):
                    self._step(state, z[t : t + 1], u[t : t + 1], out[t : t + 1])
                    if t:
                        chain.at().spend(perf_counter() - start)
            except samples.SampleError as error:
                raise error.moved(t) from None

    def _link_to(self, state: Array) -> stages.Link | None:
        """The compiled step, on `state` in place of the block's own, if there is one yet."""
        places, parts = self._places(), {id(block): part for block, part in self._split(state)}
        return stages.link(places, self.ncontrols, [parts[id(place.block)] for place in places])

    def _step(self, state: Array, z: Array, r: Array, u: Array) -> None:
        """One row. That of r may go on with the sample's own phase and noise, which are for the estimator."""
        (estimator, filter_state), (law, law_state), *clips = self._split(state)
        self._follow_phase(filter_state, law_state)
        xhat, own = np.empty((1, estimator.noutputs)), r[:, self.ncontrols :]
        halves = estimator._can.native_halves and not self.predictor
        unknown_u = np.hstack([np.zeros_like(u), own])
        if self.predictor:
            xhat[0] = estimator._prediction(filter_state)
        elif halves:
            estimator._advance(filter_state, z, unknown_u, xhat, CORRECT)
        else:  # x[k|k] does not depend on u, so a step on a copy of the state gives it
            estimator._advance(filter_state.copy(), z, unknown_u, xhat)
        self._feed(law, law_state, xhat, r, u, None)
        for clip, no_state in clips:
            clip._advance(no_state, u, r[:, :0], u)
        if not np.isfinite(u).all():
            raise ModelError("The controller's output has overflowed. Check the units of r, or give limits.")
        if halves:
            estimator._advance(filter_state, z, u, xhat, PREDICT | HAS_INPUT)
        else:
            estimator._advance(filter_state, z, np.hstack([u, own]), xhat)

    def _sweep_many(self, state: Array, z: Any, u: Any, out: Array, first: int = 0) -> None:
        BlockBase._sweep_many(self, state, z, u, out, first)


def law_of(block: Controller) -> Block:
    """The block that applies the law, in the phase of the estimator."""
    estimator, law = block.blocks[:2]
    block._follow_phase(estimator._state, law._state)
    return law


def _check_parts(estimator: Any, law: Any, predictor: bool) -> None:
    if not (isinstance(estimator, Block) and estimator._can.recursive):
        raise ModelError(
            "estimator must be a filter that has correct and predict, such as SteadyStateFilter(law.model), "
            f"not a {type(estimator).__name__}. Put any other blocks before the controller, with >>."
        )
    if not isinstance(law, Servo | Regulator):
        raise ModelError(
            f"law must be the result of systems.servo or systems.lqr, not a {type(law).__name__}."
        )
    check_sizes(law, "law", estimator.noutputs, estimator.ncontrols)
    read.common_dt(estimator.dt, law.model.dt)
    check_order(law.model.input_labels, estimator.control_labels)
    model = getattr(estimator, "model", None)
    if isinstance(model, PeriodicSystem) and is_out_of_step(model, law.model, "AB"):
        raise ModelError(
            "The estimator's model is the law's, shifted in phase, so each gain would be used in the wrong "
            "phase. Build both on the same model."
        )
    if estimator._can.feeds_u and not predictor:
        raise ModelError(
            "The estimator's model has a D that is not zero, so z[k] depends on the u[k] that it decides: an "
            "algebraic loop. Pass predictor=True, to control from x[k|k-1]."
        )
