"""Compiled code on disk. What cannot be read is a miss, and what cannot be written is skipped.

Numba's own cache lives inside the package, raises on a damaged index, and lets two processes take one
slot. Here an entry is one file, named after all that went into it, and put in place by a rename.
"""

import functools
import hashlib
import os
import re
import sys
import time
import uuid
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

# The files outside a kernel's own folder that shape its machine code.
_SHARED = ("compiler.py", "jit.py", "linalg.py", "machine_code.py")
_DAY = 86_400
_KEPT_UNUSED = 60 * _DAY
_SUBFOLDER = re.compile(r"[0-9a-f]{20}")
_ENTRY = re.compile(r"[\w.]+-[\d-]*(?P<draft>\.[0-9a-f]{32}\.draft)?")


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
    keys = "CPU_NAME", "CPU_FEATURES", "OPT", "BOUNDSCHECK"
    settings = [getattr(numba.config, key, None) for key in keys]
    with suppress(RuntimeError):  # LLVM cannot list them on every platform
        settings.append(binding.get_host_cpu_features().flatten())
    versions = sys.version, numba.__version__, binding.llvm_version_info
    return repr((versions, binding.get_host_cpu_name(), settings)).encode()


@functools.cache
def _digest(source_digest: bytes) -> str:
    return hashlib.sha256(source_digest + _machine()).hexdigest()[:20]


class Entry:
    """One compiled version of a function: a file that holds a checksum, and then the code."""

    def __init__(self, function: Any, version: str) -> None:
        self._name = f"{function.__module__}.{function.__name__}-{version}"
        source_digest = sources(function.__module__.rpartition(".")[0])
        self.digest = None if source_digest is None else _digest(source_digest)

    def _path(self) -> Path:
        place = folder()
        if self.digest is None or place.parts[0] == "~":  # without a home, that would be a folder's name
            raise FileNotFoundError(self._name)
        return place / self.digest / self._name

    def exists(self) -> bool:
        return self.read() is not None

    def read(self) -> bytes | None:
        content = None
        with suppress(OSError):
            path = self._path()
            content = _checked(path)
            if content is not None and path.stat().st_mtime < time.time() - _DAY:
                os.utime(path)  # for `prune`. Many file systems keep no time of access
        return content

    def write(self, content: bytes) -> None:
        with suppress(OSError):
            path = self._path()
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.draft")
            try:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
        prune()


def _checked(path: Path) -> bytes | None:
    """The code in a file, if its checksum holds. Damaged machine code would crash."""
    content = path.read_bytes()
    return content[32:] if hashlib.sha256(content[32:]).digest() == content[:32] else None


def prune() -> None:
    """Delete the entries that no process has used for a long time, and drafts that were left as long ago.

    A file is ours only if its folder, its name and its checksum all say so. Links are never followed.
    """
    with suppress(OSError):
        for subfolder in folder().iterdir():
            if _SUBFOLDER.fullmatch(subfolder.name) and not subfolder.is_symlink():
                with suppress(OSError):  # another process may be pruning too
                    stale = [path for path in subfolder.iterdir() if _is_stale(path)]
                    for path in stale:
                        path.unlink()
                    if stale:
                        subfolder.rmdir()  # which fails unless it is empty


def _is_stale(path: Path) -> bool:
    name = _ENTRY.fullmatch(path.name)
    if not name or path.is_symlink() or not path.is_file():
        return False
    is_old = path.stat().st_mtime < time.time() - _KEPT_UNUSED
    return is_old and (name["draft"] is not None or _checked(path) is not None)
