"""What python-control's functions for constant systems ask of a model."""

from __future__ import annotations

from typing import Any, NoReturn

import control
import numpy as np

from .._support.errors import ModelError, warn
from .._support.linalg import Array, Complex

_RESPONSE = "systems.frequency_response(model, omega).plot()"


class _Absent(ModelError, AttributeError):
    """A refusal that `hasattr` reads as a plain no."""


def _response_data(key: str) -> property:
    """`control.bode_plot` takes whatever is not a constant system for a frequency response."""

    def read(model: Any) -> Any:
        constant = model._constant("a Bode plot", _RESPONSE, _Absent)
        if not all(model.shape):
            raise _Absent("model needs inputs and outputs to have a frequency response; give it B and C.")
        if "_bode" not in vars(model):
            model._bode = control.frequency_response(constant)
        return model.name if key == "sysname" else getattr(model._bode, key)

    return property(read)


def _no_hook(instead: str) -> property:
    def refuse(model: Any) -> NoReturn:
        constant = "pass model[0], its StateSpace" if model.period == 1 else "pass systems.to_lifted(model)"
        raise _Absent(f"A PeriodicSystem is not a constant system. Use {instead}, or {constant}.")

    return property(refuse)


class ConstantHooks:
    """At period 1 these answer as ``model[0]`` does. Otherwise they name the call to use."""

    period: int

    def _constant(
        self: Any, what: str, instead: str, error: type[ModelError] = ModelError
    ) -> control.StateSpace:
        if self.period > 1:
            raise error(f"python-control finds {what} for a period of 1, not {self.period}. Use {instead}.")
        return self[0]

    def poles(self) -> Complex:
        """At period 1, as `control.poles`. Otherwise use `multipliers` or `floquet`."""
        return self._constant("poles", "systems.multipliers(model) or systems.floquet(model)").poles()

    def zeros(self) -> Complex:
        """At period 1, as `control.zeros`. Otherwise use `systems.zeros`."""
        return self._constant("zeros", "systems.zeros(model)").zeros()

    def damp(self) -> tuple[Array, Array, Complex]:
        """At period 1, as `control.damp`. Otherwise use `floquet`."""
        return self._constant("damping", "systems.floquet(model)").damp()

    def dcgain(self) -> float | Array:
        """At period 1, as `control.dcgain`. Otherwise use `systems.frequency_response` at 0."""
        return self._constant("the DC gain", "systems.frequency_response(model, 0)").dcgain()

    def frequency_response(
        self, omega: Any = None, squeeze: bool | None = None
    ) -> control.FrequencyResponseData:
        """At period 1, as `control.frequency_response`. Otherwise use `systems.frequency_response`."""
        return self._constant("a frequency response", _RESPONSE).frequency_response(omega, squeeze=squeeze)

    def minreal(self, tol: float = 0.0) -> control.StateSpace:
        """At period 1, as `control.minreal`. Otherwise go through the lifted form."""
        instead = "systems.from_lifted(systems.to_lifted(model), model.period)"
        return self._constant("a minimal realisation", instead).minreal(tol)

    def linearize(
        self: Any, x0: Any, u0: Any = None, t: float = 0, *args: Any, **options: Any
    ) -> control.StateSpace:
        """As `control.linearize`, where A, B, C and D are constant. Otherwise use ``model[k]``."""
        if any(np.ptp(M, axis=0).any() for M in (self.A, self.B, self.C, self.D)):
            message = (
                "control.linearize sees one phase, whose poles say nothing of a periodic model. It is linear "
                "already: use model[k] for phase k, systems.to_lifted(model) for a constant system, or "
                "systems.floquet(model) for its stability."
            )
            if not t:
                raise ModelError(message)
            warn(message)
        return control.NonlinearIOSystem.linearize(self, x0, u0, t, *args, **options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """`control.dlqr` and `dlqe` take whatever is not a constant system for the matrix A."""
        if dtype is not None and np.dtype(dtype) != object:
            raise ModelError(
                "A PeriodicSystem is not a matrix or a StateSpace. For control.dlqr use "
                "systems.lqr(model, Q, R), and for control.dlqe systems.steady_state(model). At period 1 you "
                "can also pass model[0]."
            )
        holder = np.empty((), object)
        holder[()] = self
        return holder

    plot_phase, plot_type, title = map(_response_data, ("plot_phase", "plot_type", "title"))
    frdata, omega, sysname = map(_response_data, ("frdata", "omega", "sysname"))
    magnitude = _no_hook(_RESPONSE)
    response = _no_hook(_RESPONSE)
    plot = _no_hook("systems.floquet(model).plot() or model.simulate(steps).plot()")
