"""What a model remembers of how it was built: its continuous plant, or its seasons."""

from typing import NamedTuple

from .._equations.constant_plant import ConstantPlant


class Origin(NamedTuple):
    """It holds for a model's A, B and Q as they are, so a model with other ones starts without it."""

    # The plant, if it is one constant plant. The model can then step over any interval.
    plant: ConstantPlant | None = None
    # Its fastest oscillation over the period, on average, in radians per unit time.
    fastest: float = 0.0
    # The periods of a model from `seasonal`, which may have only one phase. Files do not keep them.
    seasons: tuple[float, ...] = ()
