"""Optional dependencies, imported when first used."""

import importlib
from typing import Any


def require(module: str) -> Any:
    """Import a module of an extra, or say how to install it."""
    extra = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {extra}, which could not be imported. Run pip install "pkf-blocks[{extra}]" '
            f'(in a clone of the repository: pip install ".[{extra}]").'
        ) from error
