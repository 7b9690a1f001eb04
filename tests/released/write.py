"""Write stored.pickle.xz with release 0.1.0 (commit 0314482), and pandas 2.2.3 so that later ones read it.

cd tests && PYTHONPATH=<a checkout of that commit> python -m released.write
"""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import pkf_blocks
import systems

from .cases import BLOCKS, Z, objects, parameters, results, surface

assert not hasattr(pkf_blocks, "warm_up"), "This is not the released library."


def described(thing):
    """The pickle, and in plain data what it must give when it is opened."""
    values = {name: getattr(thing, name) for name in surface(thing)}
    plain = {name: v for name, v in values.items() if isinstance(v, np.ndarray | float | int | str | None)}
    entry = {"pickle": pickle.dumps(thing, 4), "values": plain, "surface": surface(thing)}
    if hasattr(thing, "to_pandas"):
        frame = thing.to_pandas()
        entry["frame"] = [*map(str, frame.index)], [*map(str, frame.columns)], frame.to_numpy(float)
    return entry


def running(block):
    """A block after five samples, and what it then makes of the rest."""
    block.run(Z[:5])
    entry = {"pickle": pickle.dumps(block, 4), "state": block.state, "surface": surface(block)}
    return entry | {"rest": block.run(Z[5:])}


things = objects()
indexes = {"dated": pd.date_range("2020-01-01", periods=60, freq="MS"), "numbered": pd.RangeIndex(100, 160)}
for kind, index in indexes.items():
    found = results(pd.DataFrame(Z, index, ["level", "flow"]))
    things |= {f"{kind} {name}": result for name, result in found.items() if name != "Whiteness"}
public = {(p.__name__, name): getattr(p, name) for p in (systems, pkf_blocks) for name in p.__all__}
stored = {
    "objects": {name: described(thing) for name, thing in things.items()},
    "blocks": {name: running(build()) for name, build in BLOCKS.items()},
    "signatures": {key: parameters(value) for key, value in public.items() if not key[1].endswith("Error")},
}
Path(__file__).with_name("stored.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored, 4)))
