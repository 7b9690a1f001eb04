"""Compiled code on disk. What cannot be read is a miss, and what cannot be written is skipped.

Numba's own cache lives inside the package, raises on a damaged index, and lets two processes take one
slot. Here an entry is one file, named after all that went into it, and put in place by a rename.
"""

import functools
import hashlib
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import compiler, serialize

_SHARED = ("jit.py", "levels.py", "linalg.py")  # all that kernels use from outside their own folder


def folder() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR") or numba.config.CACHE_DIR:
        return Path(chosen, "pkf-blocks")
    home = Path(os.path.expanduser("~"))
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or home, "pkf-blocks", "Cache")
    usual = home / "Library" / "Caches" if sys.platform == "darwin" else home / ".cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or usual, "pkf-blocks")


@functools.cache
def sources(package: str) -> bytes | None:
    """A digest of the files that a kernel of this package can reach; None if they cannot be read.

    Call it on import. Later the files may be those of an upgrade, under whose name old code must not go.
    """
    try:
        files = sorted(resources.files(package).iterdir(), key=lambda file: file.name)
        files += [resources.files(__package__) / name for name in _SHARED]
        return hashlib.sha256(b"".join(f.read_bytes() for f in files if f.name.endswith(".py"))).digest()
    except (OSError, ValueError):
        return None


@functools.cache
def _machine() -> bytes:
    """The compiler and the processor."""
    settings = [getattr(numba.config, key) for key in ("CPU_NAME", "CPU_FEATURES", "OPT", "BOUNDSCHECK")]
    with suppress(RuntimeError):  # LLVM cannot list them on every platform
        settings.append(binding.get_host_cpu_features().flatten())
    versions = sys.version, numba.__version__, binding.llvm_version_info
    return repr((versions, binding.get_host_cpu_name(), settings)).encode()


class Entry:
    """One compiled version of a function. A Numba dispatcher calls the two methods that end in overload."""

    def __init__(self, function: Any, version: str) -> None:
        self._module, self._name = function.__module__, f"{function.__name__}-{version}"

    def _path(self) -> Path:
        digest, place = sources(self._module.rpartition(".")[0]), folder()
        if digest is None or place.parts[0] == "~":  # without a home, that would be a folder of this name
            raise FileNotFoundError(self._name)
        return place / hashlib.sha256(digest + _machine()).hexdigest()[:20] / f"{self._module}.{self._name}"

    def _read(self) -> bytes | None:
        with suppress(OSError):
            content = self._path().read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:  # damaged machine code would crash
                return content[32:]
        return None

    def exists(self) -> bool:
        return self._read() is not None

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (content := self._read()) is not None:
            context.refresh()
            with suppress(Exception):
                return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            path, content = self._path(), serialize.dumps(result._reduce())
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
                (draft := Path(scratch, "draft")).write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(path)
