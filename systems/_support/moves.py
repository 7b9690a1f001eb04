"""A pickle names the module that held its class. This keeps such names alive when a class moves."""

import sys
from types import ModuleType


def moved(former: str, *classes: type) -> None:
    module = sys.modules[former] = ModuleType(former, "Where stored pickles look for these classes.")
    vars(module).update({kind.__name__: kind for kind in classes})
