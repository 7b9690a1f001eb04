"""Checks on state vectors that come from outside."""

from typing import Any

import numpy as np

from systems import ModelError


def counts(value: Any, largest: float) -> bool:
    """Whether entries of a state vector are whole numbers from 0 to `largest`."""
    return bool(np.all((value >= 0) & (value <= largest) & (value == np.floor(value))))


def foreign_state() -> ModelError:
    return ModelError(
        "state is not one that this block can be in. Assign a vector that was read from its state."
    )


def half_done() -> ModelError:
    return ModelError("correct has begun this step. Finish it with predict before the next step or run.")
