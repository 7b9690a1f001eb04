"""The former name of `parma_search.ParmaLikelihood`, which the released tests import."""

from .parma_search import ParmaLikelihood as Problem

__all__ = ["Problem"]
