"""The parts of a controller after its estimator: the law, and the limits of the actuator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from systems import ModelError, Regulator, Servo
from systems._support import arguments as read
from systems._support.labels import aligned
from systems._support.linalg import Array

from .._core.signals import with_suffix
from .._kernels.limits import clip
from .._running.stages import Stage
from .gains import Affine
from .glue import Glue

Limits = tuple[ArrayLike | None, ArrayLike | None] | None


class FeedbackLaw(Affine):
    """u[k] = -gain[k] xhat[k] + reference_gain[k] r[k] + bias[k]. Its z is xhat, and its known input is r."""

    def __init__(self, law: Servo | Regulator) -> None:
        if isinstance(law, Servo):
            track, reference_gain, bias = law.track, law.reference_gain, law.bias
        else:
            track, reference_gain, bias = [], None, None
        super().__init__(ncontrols=len(track))
        self._define(-law.gain, reference_gain, bias)
        # y gives y_ref, and y[0] gives y_ref[0], since a host that connects by name would join equal labels.
        self._labels = None, [with_suffix(label, "_ref") for label in track], None


def check_sizes(law: Servo | Regulator, name: str, states: int, inputs: int) -> None:
    """Refuse a law that is not for an estimate of this many states, and a plant with this many inputs."""
    if law.gain.shape[1:] != (inputs, states):
        cure = "Build the filter on the model that it was designed for"
        if isinstance(law, Servo):
            cure = f"Build the filter on {name}.model, which has the disturbances' states too"
        raise ModelError(
            f"{name} has gains of shape {law.gain.shape[1:]}, and the loop needs {inputs, states}. {cure}."
        )


class Clip(Glue):
    """output[k] = z[k], kept between `low` and `high`."""

    def __init__(self, low: Array, high: Array) -> None:
        super().__init__(len(low))
        self._table = np.concatenate([low, high])

    def _stage(self, state: Array, steps: int) -> Stage:
        return Stage(clip, (0, 0, 0), self._table)


def read_limits(limits: Any, inputs: list[str]) -> tuple[Array, Array] | None:
    """The lowest and the highest value of each input, which may be infinite."""
    if limits is None:
        return None
    form = "limits must be the pair (low, high), each a number, None, or one number for each input"
    if (
        not isinstance(limits, tuple | list | np.ndarray)
        or getattr(limits, "ndim", 1) == 0
        or len(limits) != 2
    ):
        raise ModelError(f"{form}; got {limits!r}.")
    bounds = []
    for given, absent in zip(limits, (-np.inf, np.inf), strict=True):
        bound = read.real(absent if given is None else aligned(given, "limits", inputs), "limits")
        if bound.shape not in ((), (len(inputs),)) or np.isnan(bound).any():
            raise ModelError(f"{form}, of which there are {len(inputs)}; got {limits!r}.")
        bounds.append(np.broadcast_to(bound, len(inputs)))
    low, high = np.array(bounds)
    if (low >= high).any():
        i = (low >= high).argmax()
        raise ModelError(
            f"limits are in the wrong order for {inputs[i]!r}: its low, {low[i]:g}, is not below its high, "
            f"{high[i]:g}. Give limits=(low, high), with all the lows first."
        )
    low.flags.writeable = high.flags.writeable = False
    return low, high
