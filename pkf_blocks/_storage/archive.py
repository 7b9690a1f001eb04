"""The container: an .npz of plain arrays, one of which is a JSON header."""

import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from systems import ModelError
from systems._support.errors import check_limit

from .._core.fields import Damaged

FORMAT, VERSION = "pkf-blocks", 2
DTYPES = "biufMmU"  # kinds of arrays; none can hold a Python object

_LONGEST_HEADER = 2**24  # characters
_SPARE = 2**26  # bytes by which the arrays may exceed the file, if someone has compressed it
# What zipfile, NumPy and json raise on bytes that make no sense.
_NONSENSE = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OverflowError, RuntimeError, OSError)


def write(path: Path, header: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
    """Replace the file at `path` in one step, or leave it as it was."""
    text = json.dumps({"format": FORMAT, "version": VERSION} | header, allow_nan=False)
    check_limit("The length of the file's header", len(text), _LONGEST_HEADER, "Save the parts one by one.")
    path = Path(os.path.realpath(path))  # a link stays a link
    if path.exists() and not path.is_file():
        raise ModelError(f"path must name a regular file, and {str(path)!r} is not one.")
    temporary = path.with_name(f".{path.name[:50]}.{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with suppress(OSError):  # there may be no old file, or no modes on this disk
                shutil.copymode(path, temporary)
            members: dict[str, Any] = {"header": np.array(text)} | arrays
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.filename == str(temporary):
            raise type(error)(error.errno, error.strerror, str(path)) from None
        raise
    with suppress(OSError):  # make the new name outlast a power cut, where a folder can be synced
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class Archive:
    """An open file whose header has been read. All its arrays together can take little more than its size."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._budget = os.fstat(file.fileno()).st_size + _SPARE
        start = file.read(4)
        if start and not b"PK\3\4".startswith(start) and start != b"PK\5\6":
            raise ModelError(f"{name} was not written by pkf_blocks.save: it is not an .npz file.")
        with _reading("it is empty or cut short"):
            self._zip = zipfile.ZipFile(file)
        foreign = ModelError(f"{name} was not written by pkf_blocks.save: it has no pkf-blocks header.")
        if "header.npy" not in self._zip.namelist():
            raise foreign
        with self._opened("header") as (_, shape, _, dtype):
            if shape or dtype.kind != "U" or dtype.itemsize > 4 * _LONGEST_HEADER:
                raise foreign
        text = self.array("header").item()
        if FORMAT not in text:
            raise foreign
        with _reading("its header is not JSON"):
            header = json.loads(text)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise foreign
        version = header.get("version")
        if type(version) is not int or version < 1:
            raise Damaged("its header has no format version")
        if version > VERSION:
            raise ModelError(
                f"{name} has format version {version}, from a newer pkf-blocks; this one reads up to "
                f"version {VERSION}. Upgrade pkf-blocks."
            )
        self.header: dict[str, Any] = header

    def array(self, key: str) -> NDArray[Any]:
        with self._opened(key) as (member, shape, fortran, dtype):
            if dtype.kind not in DTYPES or not dtype.itemsize:
                raise Damaged(f"its array {key!r} has the dtype {dtype}")
            size = math.prod(shape) * dtype.itemsize
            self._budget -= size
            stored = self._zip.getinfo(f"{key}.npy").file_size - member.tell()
            if size != stored or self._budget < 0 or not all(0 <= side < 2**31 for side in shape):
                raise Damaged(f"its array {key!r} claims the shape {shape}, which the file is too small for")
            values = np.frombuffer(member.read(size), dtype)  # the checksum is tested at the last byte
            if dtype.kind == "U" and (values.view(dtype.byteorder + "u4") > 0x10FFFF).any():
                raise Damaged(f"its array {key!r} is not text")
            return values.reshape(shape, order="F" if fortran else "C").astype(dtype.newbyteorder("="), "C")

    @contextmanager
    def _opened(self, key: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype[Any]]]:
        """A member, read up to its values, and the shape, order and dtype that it declares."""
        try:
            info = self._zip.getinfo(f"{key}.npy")
        except KeyError:
            raise Damaged(f"it lacks the array {key!r}") from None
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Damaged(f"its array {key!r} is packed in an unknown way")
        with _reading(f"its array {key!r} cannot be read"), self._zip.open(info) as member:
            if npy.read_magic(member) != (1, 0):
                raise ValueError("unknown .npy version")
            try:
                declared = npy.read_array_header_1_0(member)
            except Exception as error:  # NumPy parses this as a Python literal, which fails in many ways
                raise ValueError("bad .npy header") from error
            yield member, *declared


@contextmanager
def _reading(problem: str) -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except _NONSENSE as error:
        raise Damaged(f"{problem} ({error})") from None
