"""Zeros, observability and reachability, all linear in the period."""

from .._equations.staircase import finite_zeros, observable, reachable
from .._model.system import PeriodicSystem
from .._support.arguments import check_model
from .._support.linalg import Complex


def zeros(model: PeriodicSystem) -> Complex:
    """The finite zeros of ``to_lifted(model)``, largest first. That form is not built.

    Like multipliers, they describe a whole period: one outside the unit circle is an input that
    grows while z stays zero. A channel counts only in the phases in which it is sampled.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    complex array of up to n entries
    """
    return finite_zeros(check_model(model).A, model.B, *model._seen()[:2])


def is_observable(model: PeriodicSystem) -> bool:
    """Whether, in every phase, the channels that `model` samples from then on determine the state.

    A filter needs less: see `is_detectable`.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    bool
    """
    return observable(check_model(model).A, model._seen()[0])


def is_reachable(model: PeriodicSystem) -> bool:
    """Whether, in every phase, earlier inputs can bring `model` from rest to any state.

    A regulator needs less: see `is_stabilizable`.

    Parameters
    ----------
    model : PeriodicSystem

    Returns
    -------
    bool
    """
    return reachable(check_model(model).A, model.B)
