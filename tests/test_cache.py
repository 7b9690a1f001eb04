"""The cache only saves time. A kernel made anew from the same function stands for a later process."""

import errno
import importlib
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from systems._support import cache, levels

SOURCE = """
from systems._support.jit import Vector
from systems._support.levels import kernel


@kernel(seconds=1.0)
def scaled(x: Vector) -> float:
    return 2.0 * x[0]
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    (package := tmp_path / "own_kernels").mkdir()
    (package / "__init__.py").touch()
    (package / "one.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    cache.sources.cache_clear()
    yield importlib.import_module("own_kernels.one")
    del sys.modules["own_kernels.one"], sys.modules["own_kernels"]


def call(module):
    """The result, and whether it came from the cache."""
    kernel = levels.kernel(seconds=1.0)(module.scaled.function)
    with levels.pinned(levels.GENERAL):
        return kernel(np.ones(1)), bool(kernel.at().code().owner._cache_hits)


def entries():
    return [path for path in cache.folder().rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-200] + bytes([content[-200] ^ 1]) + content[-199:],
    ],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_entry_is_a_miss_and_is_replaced(module, damage):
    assert call(module) == (2.0, False)
    (entry,) = entries()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [call(module), call(module)] == [(2.0, False), (2.0, True)]


def test_a_folder_in_place_of_an_entry_is_a_miss(module):
    call(module)
    (entry,) = entries()
    entry.unlink(), entry.mkdir()
    assert call(module) == (2.0, False)
    assert not entries()


def test_a_file_in_place_of_the_folder_is_no_error(module, tmp_path):
    (tmp_path / "cache").touch()
    assert [call(module), call(module)] == [(2.0, False)] * 2


def test_a_full_disk_leaves_no_draft(module, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert call(module) == (2.0, False)
    assert not entries()


def test_without_a_home_nothing_is_written(module, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "folder", lambda: Path("~", ".cache"))
    assert call(module) == (2.0, False)
    assert not (tmp_path / "~").exists()


def test_code_compiled_during_an_upgrade_is_not_taken_for_the_new_code(module):
    Path(module.__file__).write_text(SOURCE.replace("2.0", "3.0"))
    assert call(module) == (2.0, False)
    cache.sources.cache_clear()
    assert call(importlib.reload(module)) == (3.0, False)


def test_only_our_own_entries_are_pruned_and_only_if_long_unused(module, tmp_path):
    call(module)
    (used,) = entries()
    old, mixed, elsewhere = cache.folder() / ("0" * 20), cache.folder() / ("1" * 20), tmp_path / "elsewhere"
    stale = [old / used.name, old / f"{used.name}.{'a' * 32}.draft", mixed / used.name]
    foreign = [mixed / "notes.txt", cache.folder() / "backup" / used.name, elsewhere / used.name]
    for path in stale + foreign:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(used.read_bytes())
    (namesake := mixed / "report-2020").write_text("named like an entry")
    if sys.platform != "win32":
        (cache.folder() / ("2" * 20)).symlink_to(elsewhere)
    for path in [used, namesake, *stale, *foreign]:
        os.utime(path, (time.time() - 100 * 86_400,) * 2)
    assert call(module) == (2.0, True)
    cache.Entry(module.scaled.function, "1").write(b"any new entry")
    assert not any(path.exists() for path in [old, *stale])
    assert all(path.exists() for path in [used, namesake, *foreign])
