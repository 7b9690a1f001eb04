"""Maximum-likelihood fitting."""

from .general import fit
from .parma import fit_parma

__all__ = ["fit", "fit_parma"]
