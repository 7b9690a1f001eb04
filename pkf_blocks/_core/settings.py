"""Assignments that a block would not follow are refused, not dropped."""

import functools
import inspect
from typing import Any, cast

from systems import ModelError

_WIDTHS = ("ninputs", "noutputs", "ncontrols")
# Names that configure other libraries' filters, where assigning them here would do nothing.
_SETTINGS = frozenset([*"ABCDFGHKMNPQRSx", "x0", "P0", "x_prior", "P_prior", "x_post", "P_post", "alpha"])


class SettingError(AttributeError, ModelError):
    """An assignment that a block would not follow."""


def check_assignment(block: Any, name: str, value: Any) -> None:
    """Refuse to change a parameter: kernels trust the widths, and a block's tables are built only once."""
    built_in = name[0] != "_" and type(block).__module__.startswith("pkf_blocks.")
    if (built_in or name in _WIDTHS) and name not in block._assignable:
        old = vars(block).get(name)
        if not (old is None or old is value or (type(old) is int and old == value)):
            raise block._cannot_set(name)
        if built_in and name not in vars(block) and name in _settings(cast(Any, type(block))):
            raise block._cannot_set(name)


@functools.cache
def _settings(kind: Any) -> frozenset[str]:
    """What a user may expect to configure by assignment, and the block does not keep under that name."""
    own = set(inspect.signature(kind).parameters) | {"phase"}
    kept = {"model", "lag", "point", "max_age", "horizon", "steps", "indices", "f", "seed", "period"}
    return (_SETTINGS | own) - kept - set(_WIDTHS)
