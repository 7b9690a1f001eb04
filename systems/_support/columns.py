"""A column of any table library as a NumPy array. This is the one place where masks and nulls are read."""

import sys
from itertools import chain
from typing import Any

import numpy as np


def library_of(data: Any) -> str:
    """The package that defines the type of `data`, such as "polars"."""
    return type(data).__module__.partition(".")[0]


def to_numpy(column: Any) -> Any:
    """The values of a column, with NaN, NaT or None for each one that is masked or null.

    `np.asarray` will not do: it drops a mask, and gives a null in an encoded column another row's value.
    """
    library = library_of(column)
    if isinstance(column, np.ma.MaskedArray):
        return _with_gaps(np.asarray(column.data), np.ma.getmaskarray(column))
    if library == "pyarrow" and hasattr(column, "null_count"):
        if hasattr(column.type, "run_end_type"):
            column = sys.modules["pyarrow"].chunked_array([column.to_pylist()], column.type.value_type)
        if hasattr(column.type, "index_type"):  # dictionary-encoded
            column = column.cast(column.type.value_type)
        return _without_null_objects(column.to_numpy(zero_copy_only=False))
    if library == "polars" and hasattr(column, "dtype"):
        if str(column.dtype).endswith("Int128"):  # NumPy has no such type
            narrow = column.cast(int, strict=False)
            column = narrow if narrow.null_count() == column.null_count() else column.cast(float)
        return _without_null_objects(column.to_numpy())
    if library == "pandas" and not isinstance(getattr(column, "dtype", np.dtype(float)), np.dtype):
        array = getattr(column, "array", column)
        if hasattr(column.dtype, "pyarrow_dtype"):
            return to_numpy(array.__arrow_array__())
        if column.dtype.kind in "fiub":
            if column.dtype.kind in "iu" and not array.isna().any():  # floats would round large ones
                return np.asarray(array, getattr(column.dtype, "numpy_dtype", None))
            return array.to_numpy(np.float64, na_value=np.nan)
    if library == "pandas" and isinstance(getattr(column, "dtype", None), np.dtype):
        return _without_null_objects(column.to_numpy())  # several times faster than asarray
    if isinstance(column, list | tuple) and _holds_masks(column):
        column = [None if item is np.ma.masked else to_numpy(item)[()] for item in column]
    values = np.asanyarray(column.compute() if library == "dask" else column)
    if isinstance(values, np.ma.MaskedArray):  # as from a NetCDF variable
        return to_numpy(values)
    return _without_null_objects(np.asarray(values))


def _holds_masks(items: Any) -> bool:
    """Whether a list, or any list within it, holds a masked array or value."""
    while True:
        kinds = set(map(type, items))
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            return True
        if not kinds or not kinds <= {list, tuple}:
            return False
        items = list(chain.from_iterable(items))


def _with_gaps(values: Any, masked: Any) -> Any:
    if values.dtype.names or not masked.any():  # records are read a field at a time
        return _without_null_objects(values)
    if values.dtype.kind in "Mm":
        return np.where(masked, np.array("NaT", values.dtype), values)
    if values.dtype.kind in "fiubc":
        return np.where(masked, np.nan, values)
    return _without_null_objects(np.where(masked, np.array(None), values.astype(object)))


def _without_null_objects(values: Any) -> Any:
    """An array of objects with None in the place of each library's own marker of a gap."""
    if values.dtype.kind != "O":
        return values
    pandas = sys.modules.get("pandas")
    markers = {type(np.ma.masked), *((type(pandas.NA), type(pandas.NaT)) if pandas else ())}
    items = values.ravel().tolist()
    if markers.isdisjoint(map(type, items)):
        return values
    return np.fromiter((None if type(item) in markers else item for item in items), object).reshape(
        values.shape
    )
