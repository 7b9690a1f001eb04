"""Imported first, to explain what goes wrong when another module called `systems` hides ours."""

import importlib.util
from pathlib import Path

_origin = getattr(importlib.util.find_spec("systems"), "origin", None)
if _origin is None or not Path(_origin).with_name("_support").exists():
    raise ImportError(
        f"pkf_blocks needs its own package `systems`, but {_origin or 'a folder called systems'} is found "
        "first and hides it. Rename that file or folder."
    )
