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


class Guarded:
    """Its parameters are fixed when it is built."""

    _assignable: tuple[str, ...] = ("state",)

    def __setattr__(self, name: str, value: Any) -> None:
        # Kernels trust the widths, and a built-in block's tables would not follow any new parameter.
        ours = name[0] != "_" and type(self).__module__.startswith("pkf_blocks.")
        if (ours or name in _WIDTHS) and name not in self._assignable:
            old = vars(self).get(name)
            if not (old is None or old is value or (type(old) is int and old == value)):
                raise self._cannot_set(name)
            if ours and name not in vars(self) and name in _settings(cast(Any, type(self))):
                raise self._cannot_set(name)
        object.__setattr__(self, name, value)

    def _cannot_set(self, name: str) -> Exception:
        return SettingError(f"{name} of a {type(self).__name__} cannot be set; build a new block.")


@functools.cache
def _settings(kind: Any) -> frozenset[str]:
    """What a user may expect to configure by assignment, and the block does not keep under that name."""
    own = set(inspect.signature(kind).parameters) | {"phase"}
    kept = {"model", "lag", "point", "max_age", "horizon", "steps", "indices", "f", "seed", "period"}
    return (_SETTINGS | own) - kept - set(_WIDTHS)
