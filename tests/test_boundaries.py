"""No folder reads the private attributes of another folder's objects, beyond those declared here."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import pkf_blocks
from pkf_blocks._running import protocol

ROOT = Path(pkf_blocks.__file__).parent
# What a model shares with the whole library, and users do not need. `PeriodicSystem` explains each.
MODEL_INTERNALS = {
    *("_once", "_keep", "_noise", "_noise_factor", "_seen", "_problem", "_scales", "_times"),
    *("_arguments", "_origin", "_sampled_from", "_warm_up", "_full"),
    *("_frame", "_dynamics", "_started"),  # of a NonlinearModel
}
OTHER_LIBRARIES = {"_replace", "_make", "_asdict", "_fields", "_getframe", "_meta"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def on_self(node):
    return re.fullmatch(r"self|cls|super\(.*\)", ast.unparse(node.value))


def private_names(files):
    """By folder: the private names that it defines, and where it reads one of another object."""
    defined, read = defaultdict(set), defaultdict(list)
    for folder, name, source in files:
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ClassDef | ast.Module):
                for item in node.body:
                    targets = getattr(item, "targets", None) or [getattr(item, "target", item)]
                    defined[folder] |= {getattr(each, "id", getattr(each, "name", "")) for each in targets}
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                if not on_self(node):
                    read[folder].append((node.attr, f"{folder}/{name}:{node.lineno}"))
                elif isinstance(node.ctx, ast.Store):
                    defined[folder].add(node.attr)
    return defined, read


def trespasses(files):
    defined, read = private_names(files)
    declared = {
        name
        for kind in (protocol.Reader, protocol.Advancing)
        for name in [*vars(kind), *kind.__annotations__]
    }
    allowed = declared | MODEL_INTERNALS | OTHER_LIBRARIES
    return [
        f"{place} {name}"
        for folder in read
        for name, place in read[folder]
        if name not in defined[folder] | allowed
    ]


def test_private_attributes_stay_in_their_folder():
    files = [(path.parent.name, path.name, path.read_text("utf-8")) for path in sorted(ROOT.rglob("*.py"))]
    found = "\n".join(trespasses(files))
    assert not found, f"Add a function beside the class, or a line to _running/protocol.py:\n{found}"


def test_the_check_sees_a_trespass():
    files = [
        ("a", "owner.py", "class A:\n    _gain = 1\ndef f(a): a._gain"),
        ("b", "reader.py", "def g(a): a._gain"),
    ]
    assert trespasses(files) == ["b/reader.py:1 _gain"]
