"""A regulator that holds outputs at a reference, against disturbances at the plant's input."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._equations.multipliers import product_eigenvalues
from .._equations.regulation import holding_input
from .._model.system import PeriodicSystem
from .._support import arguments as read
from .._support import display
from .._support.errors import ModelError, NoSteadyStateError
from .._support.linalg import Array, Complex, diagonal, following, symmetric, whitening
from .disturbances import augmented, distinct_choice, read_disturbances
from .gains import compensator, lqr, read_weights, steady_state

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Servo:
    """The law u[k] = -gain[k] xhat[k] + reference_gain[k] r + bias[k], phase first.

    Attributes
    ----------
    model : PeriodicSystem
        The plant with its disturbances, N states in all. Build the filter on it.
    plant : PeriodicSystem
        The plant as it was given.
    gain : (p, r, N)
        That of `lqr` on the plant's n states, then the columns that cancel the disturbances.
    reference_gain : (p, r, tracked outputs)
    bias : (p, r)
        Makes up for the model's offset on the tracked outputs, and is zero without one.
    track : list of str
        The labels of the tracked outputs, in the order of r.
    multipliers : (n,) complex
        Of the plant under the state feedback, largest first. The whole loop also has the filter's.
    loop, predictor_loop : PeriodicSystem
        The open loop at the plant's input, for `margins`.
    """

    model: PeriodicSystem
    gain: Array
    reference_gain: Array
    bias: Array
    track: list[str]
    multipliers: Complex
    plant: PeriodicSystem = field(repr=False)

    @cached_property
    def loop(self) -> PeriodicSystem:
        """From the plant's input, through the steady filter and the gain, to -u: negative feedback closes it.

        The law acts on x[k|k]. A plant whose D is not zero cannot run that way, and gets `predictor_loop`.
        """
        return self.predictor_loop if self.plant._seen()[1].any() else self._open_loop(predictor=False)

    @cached_property
    def predictor_loop(self) -> PeriodicSystem:
        """As `loop`, for a controller with ``predictor=True``, whose law acts on x[k|k-1]."""
        return self._open_loop(predictor=True)

    def _open_loop(self, predictor: bool) -> PeriodicSystem:
        plant = self.plant
        try:
            design = steady_state(self.model)
        except NoSteadyStateError as error:
            if diagonal(self.model.Q)[:, plant.Q.shape[1] :].all():
                raise
            raise NoSteadyStateError(
                "With a drift of 0 the filter has no steady state, and so the servo no steady loop. "
                "Give every disturbance a drift above 0."
            ) from error
        C, D = plant._seen()[:2]
        noiseless = PeriodicSystem(plant.A, plant.B, C, D, **plant._timing(), **plant._labels())
        return -compensator(design, self.gain, predictor) * noiseless

    def plot(self, ax: Axes | None = None, kind: str = "gain") -> Axes:
        """Draw the design, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, new ones by default
        kind : "gain", "reference_gain" or "multipliers"
            Either gain by phase, or the plant's open-loop and closed-loop multipliers with the unit circle.
        """
        if read.choice(kind, "kind", ("gain", "reference_gain", "multipliers")) == "multipliers":
            A = read.repeated(self.plant.A, len(self.gain))
            return display.multipliers(ax, product_eigenvalues(A), self.multipliers)
        values, labels = self._columns()[kind]
        return display.counted(ax, values, labels, "feedback gain" if kind == "gain" else "reference gain")

    def to_pandas(self) -> "DataFrame":
        """A DataFrame of the gains and the bias, one row per phase."""
        return display.frame(**self._columns()).rename_axis("phase")

    def _columns(self) -> dict[str, tuple[Array, list[str]]]:
        inputs = self.model.input_labels
        return {
            "gain": (self.gain, display.pairs(inputs, self.model.state_labels)),
            "reference_gain": (self.reference_gain, display.pairs(inputs, self.track)),
            "bias": (self.bias, inputs),
        }


def servo(
    model: PeriodicSystem,
    Q: ArrayLike,
    R: ArrayLike,
    *,
    track: Any,
    drift: ArrayLike,
    frequencies: ArrayLike = (0,),
    disturbed: Any = None,
) -> Servo:
    """A law that holds the outputs `track` at a constant reference r, against disturbances at the input::

        u[k] = Gamma[k] r - K[k] (xhat[k] - Pi[k] r) - dhat[k]

    K is the gain of `lqr`, and dhat the disturbance that a filter on ``with_disturbance(model, ...)``
    estimates. Pi r and Gamma r are the periodic state and input that hold the outputs. With C and D the rows
    of `track`, they solve the regulator equations::

        Pi[k+1] = A[k] Pi[k] + B[k] Gamma[k]        C[k] Pi[k] + D[k] Gamma[k] = I

    Where these have many solutions, as with a spare input, the one of least cost is taken. Where they have
    none, the demand is refused.

    Parameters
    ----------
    model : PeriodicSystem
        The plant, without disturbance states. Its noise sets the filter.
    Q, R : (n, n), (r, r)
        The weights of the plant's states and inputs, as for `lqr`.
    track : label or index, or a list of them
        The outputs that are to equal r at every step, sampled or not.
    drift, frequencies, disturbed
        The disturbances, as for `with_disturbance`. The default frequency, 0, is a constant load.

    Returns
    -------
    Servo
        ``model``, ``gain``, ``reference_gain``, ``multipliers`` and ``loop``, with ``plot()`` and
        ``to_pandas()``.
    """
    disturbances = read_disturbances(model, frequencies, drift, disturbed)
    if track is None:
        raise ModelError(
            f"track must name the outputs that follow the reference, among {model.output_labels}."
        )
    tracked = distinct_choice(track, model.output_labels, "track")
    regulator = lqr(model, Q, R)
    K, period = regulator.gain, len(regulator.gain)
    A, B, C, D, offset = (
        read.repeated(getattr(model, key), period) for key in ("A", "B", "C", "D", "offset")
    )

    # With u = -K x + v, a periodic motion costs the sum of v' (R + B' cost B) v. In the units that make that
    # weight the identity, the least v is the cheapest motion.
    weight = read.repeated(read_weights(model, Q, R)["R"], period) + B.mT @ following(regulator.cost) @ B
    units = whitening(symmetric(weight)).mT

    def feedforward(rows: list[int]) -> Array | None:
        """v for a unit reference on each of these outputs, and last for their offset."""
        references = np.broadcast_to(np.eye(len(rows)), (period, len(rows), len(rows)))
        target = np.concatenate([references, -offset[:, rows, None]], axis=2)
        v = holding_input(A - B @ K, B @ units, (C - D @ K)[:, rows], D[:, rows] @ units, target)
        return None if v is None else units @ v

    # A zero at 1 both hides a constant disturbance and forbids a constant output, so give every cause.
    causes = []
    if (gains := feedforward(tracked)) is None:
        causes.append(_why_not_held(model, tracked, [row for row in tracked if feedforward([row]) is None]))
    try:
        whole, effect = augmented(model, disturbances)
    except ModelError as error:
        causes.append(str(error))
    if gains is None or causes:
        raise ModelError(" ".join(causes))
    gain = np.concatenate([K, np.broadcast_to(effect, (period, *effect.shape))], axis=2)
    labels = [model.output_labels[row] for row in tracked]
    return Servo(
        whole, gain, gains[:, :, :-1].copy(), gains[:, :, -1].copy(), labels, regulator.multipliers, model
    )


def _why_not_held(model: PeriodicSystem, tracked: list[int], alone: list[int]) -> str:
    """`alone` are the tracked outputs that cannot be held even by themselves."""
    if alone:
        return (
            f"The output {model.output_labels[alone[0]]!r} in track cannot be held at a constant reference: "
            "the regulator equations have no solution, or only one so large that round-off would spoil it. "
            "The plant has a zero at or near 1, as for a speed whose position is a state, or no input acts "
            "on that output in some phase. Track another output, or change the model."
        )
    names = [model.output_labels[row] for row in tracked]
    if len(tracked) > model.ninputs:
        cause = f"that takes an input for each, and the model has {model.ninputs}"
    else:
        cause = "the inputs do not move them independently"
    return (
        f"The outputs {names} in track cannot be held at separate references: {cause}. Track fewer outputs."
    )
