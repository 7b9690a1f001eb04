"""Imported first, to explain what goes wrong when another module called `systems` hides ours."""

import importlib.util
from importlib.machinery import PathFinder

_spec = importlib.util.find_spec("systems")
_origin, _folders = getattr(_spec, "origin", None), getattr(_spec, "submodule_search_locations", None)
if _origin is None or not _folders or PathFinder.find_spec("systems._support", _folders) is None:
    raise ImportError(
        f"pkf_blocks needs its own package `systems`, but {_origin or 'a folder called systems'} is found "
        "first and hides it. Rename that file or folder."
    )
