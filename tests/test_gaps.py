"""A gap is a gap in every numeric type and encoding of each table library, and never another number."""

import io
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import xarray as xr

import pkf_blocks as pkf
from systems import ModelError, PeriodicSystem

SENSORS = PeriodicSystem(0.9 * np.eye(2), C=np.eye(2), Q=1, R=1, outputs=["a", "b"])
DRIVEN = PeriodicSystem(0.9, [[1.0, 1.0]], 1, Q=1, R=1, inputs=["a", "b"])
NUMBERS = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)] + ["float32", "float64"]
NULLABLE = [name.title().replace("Ui", "UI") for name in NUMBERS]
ARROW = [*map(pa.type_for_alias, NUMBERS), pa.bool_(), pa.decimal128(5, 2), pa.decimal256(40, 2)]
ENCODINGS = {
    "plain": lambda array: array,
    "dictionary": lambda array: array.dictionary_encode(),
    "null in the dictionary": lambda array: array.dictionary_encode(null_encoding="encode"),
    "runs": pc.run_end_encode,
    "chunks": lambda array: pa.chunked_array([array[:3].dictionary_encode(), array[3:].dictionary_encode()]),
    "slice": lambda array: pa.concat_arrays([array[::-1], array]).dictionary_encode()[len(array) :],
}


def masked(cells, dtype):
    """With a plausible number under the mask."""
    return np.ma.array([1 if cell is None else cell for cell in cells], dtype, mask=np.equal(cells, None))


def tables(cells, b):
    """A name and a table for each way to hold `cells` in the column "a"."""
    for dtype in (*NUMBERS, "float16", "longdouble", "bool", "object"):
        column = masked(cells, dtype)
        yield f"masked {dtype}", {"a": column, "b": b}
        yield f"masked values of {dtype}", {"a": list(column), "b": b}
    column = masked(cells, int)
    text = "a,b\n" + "".join(f"{'' if x is None else x},{y}\n" for x, y in zip(cells, b, strict=True))
    records = np.genfromtxt(io.StringIO(text), int, delimiter=",", names=True, usemask=True)
    yield from {"records": records, "list of records": list(records)}.items()
    yield "dask", {"a": da.from_array(column, 3), "b": b}
    yield "xarray", xr.Dataset({"a": ("k", column), "b": ("k", b)})
    yield "fill value", xr.Dataset({"a": ("k", column.filled(-9), {"_FillValue": -9}), "b": ("k", b)})
    for dtype in (*NULLABLE, "boolean", "object", "category", "float32", "Sparse[float]"):
        yield f"pandas {dtype}", pd.DataFrame({"a": pd.Series(cells, dtype=dtype), "b": b})
    yield "pandas NA", pd.DataFrame({"a": pd.array(cells).astype(object), "b": b})
    yield "pandas nullable categories", pd.DataFrame({"a": pd.Categorical(pd.array(cells)), "b": b})
    yield "decimals", {"a": [None if cell is None else Decimal(cell) for cell in cells], "b": b}
    for dtype in (*(getattr(pl, name) for name in (*NULLABLE, "Int128", "Boolean")), pl.Decimal(9, 2)):
        yield f"polars {dtype}", pl.DataFrame({"a": pl.Series(cells).cast(dtype), "b": b})
    yield "polars objects", pl.DataFrame({"a": pl.Series(cells, dtype=pl.Object), "b": b})
    yield "arrow halves", pa.table({"a": pa.array(masked(cells, "float16")), "b": b})
    for dtype in ARROW:
        for name, encode in ENCODINGS.items():
            array = encode(pa.array(cells, pa.int8()).cast(dtype))
            yield f"arrow {dtype} {name}", pa.table({"a": array, "b": b})
            if name != "runs":
                column = pd.arrays.ArrowExtensionArray(array)
                yield f"pandas arrow {dtype} {name}", pd.DataFrame({"a": column, "b": b})


@pytest.mark.parametrize("seed", range(3))
def test_a_null_is_a_gap_in_z_and_is_refused_in_u(seed):
    rng = np.random.default_rng(seed)
    cells, b, row = rng.integers(2, size=7).tolist(), rng.normal(size=7).round().astype(int), 3 * seed
    cells[row] = None
    expected = pkf.KalmanFilter(SENSORS).run(np.c_[np.array(cells, float), b])
    sensors, driven = pkf.KalmanFilter(SENSORS), pkf.KalmanFilter(DRIVEN)
    for name, table in tables(cells, b):
        sensors.reset()
        np.testing.assert_allclose(sensors.run(table), expected, 1e-12, err_msg=name)
        with pytest.raises(ModelError, match=rf"u\[{row}, 0\] is NaN"):
            driven.run(b, table)


def test_a_null_is_a_gap_in_a_table_of_one_row():
    row = pl.DataFrame({"a": pl.Series([None], dtype=pl.Int128), "b": [2]})
    np.testing.assert_allclose(pkf.KalmanFilter(SENSORS).step(row), [0, 2 / 1.19])


def test_a_masked_value_is_not_read_in_any_shape():
    z = np.ma.masked_equal([[1, 1], [-999, 2], [3, 3]], -999)
    for found in (
        pkf.KalmanFilter(SENSORS).run({"a": z[:, 0], "b": z[:, 1]}),
        pkf.KalmanFilter(SENSORS).run([list(row) for row in z]),
        pkf.KalmanFilter(SENSORS).run_many([list(z), list(z)])[1],
    ):
        # The stationary variance is 1 / 0.19, so the first gain is 1 / 1.19. Row 1 only predicts.
        assert found[1, 0] == pytest.approx(0.9 / 1.19)


@pytest.mark.parametrize("phase", [masked([0, None, 0], int), pa.array([0, None, 0]).dictionary_encode()])
def test_a_phase_cannot_be_a_gap(phase):
    with pytest.raises(ModelError, match=r"phase\[1\] is nan"):
        pkf.estimate(PeriodicSystem([0.5, 0.9], C=1, Q=1, R=1), np.ones(3), phase=phase)
