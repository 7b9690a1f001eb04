"""The compiled type of the arrays that `take`, `view`, `row` and `scratch` return.

Numba's own array has seven fields or more, and tests each index for being negative. A layout holds a dozen
arrays, and most of the time to compile a kernel would go to moving their fields about. A `View` is only an
address and a shape. It has ``len``, ``shape``, ``size``, ``T`` and indices from 0; it has no slices.
"""

import functools
import operator
from contextlib import suppress
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr,
    models,
    register_model,
    type_callable,
)

from systems._support.jit import cgutils

_F64, _I64 = ir.DoubleType(), ir.IntType(64)


class View(types.Type):
    """Contiguous float64 values. The layout is "C", or "F" for the transpose of a matrix."""

    def __init__(self, ndim: int, layout: str = "C") -> None:
        self.ndim, self.layout = ndim, layout
        super().__init__(f"View({ndim}, {layout})")

    def unify(self, context: Any, other: Any) -> Any:
        """A variable that holds now a View and now one of Numba's arrays is a View."""
        is_alike = isinstance(other, types.Array) and (other.ndim, other.layout) == (self.ndim, self.layout)
        return self if is_alike and other.dtype == types.float64 else None


def _struct(ndim: int) -> Any:
    return ir.LiteralStructType([_F64.as_pointer(), ir.ArrayType(_I64, ndim)])


@register_model(View)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: View) -> None:
        super().__init__(manager, kind, _struct(kind.ndim))


# For the code generators. `kind` is a View, or one of Numba's contiguous arrays.


def data_of(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    if isinstance(kind, View):
        return builder.extract_value(array, 0)
    return context.data_model_manager[kind].get(builder, array, "data")


def shape_of(context: Any, builder: Any, kind: Any, array: Any) -> list[Any]:
    if isinstance(kind, View):
        return [builder.extract_value(array, [1, axis]) for axis in range(kind.ndim)]
    return cgutils.unpack_tuple(builder, context.data_model_manager[kind].get(builder, array, "shape"))


def size_of(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return functools.reduce(builder.mul, shape_of(context, builder, kind, array))


def view_at(builder: Any, data: Any, shape: list[Any]) -> Any:
    value = builder.insert_value(_struct(len(shape))(ir.Undefined), data, 0)
    for axis, extent in enumerate(shape):
        value = builder.insert_value(value, extent, [1, axis])
    return value


@lower_cast(types.Array, View)
def _from_array(context: Any, builder: Any, kind: Any, _: View, array: Any) -> Any:
    return view_at(builder, data_of(context, builder, kind, array), shape_of(context, builder, kind, array))


# Attributes.


with suppress(ImportError):  # The name is private. Without it compiling fails, and kernels stay interpreted.
    from numba.core.typing.templates import AttributeTemplate

    @infer_getattr
    class _Attributes(AttributeTemplate):
        key = View

        def generic_resolve(self, kind: View, name: str) -> Any:
            shape = types.UniTuple(types.int64, kind.ndim)
            return {"shape": shape, "size": types.int64, "T": View(2, "F")}.get(name)


lower_getattr(View, "size")(size_of)


@lower_getattr(View, "shape")
def _shape(context: Any, builder: Any, kind: View, array: Any) -> Any:
    return builder.extract_value(array, 1)


@lower_getattr(View, "T")
def _transposed(context: Any, builder: Any, kind: View, array: Any) -> Any:
    return view_at(builder, builder.extract_value(array, 0), shape_of(context, builder, kind, array)[::-1])


type_callable(len)(lambda context: lambda kind: types.int64 if isinstance(kind, View) else None)


@lower_builtin(len, View)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], [1, 0])


# Indexing.


def _index_type(kind: Any, index: Any) -> Any:
    """The type to which an index of a C-ordered View is converted, or None."""
    if not (isinstance(kind, View) and kind.layout == "C"):
        return None
    if isinstance(index, types.Integer):
        return types.int64
    return types.UniTuple(types.int64, len(index)) if isinstance(index, types.BaseTuple) else None


def _type_get_item(kind: Any, index: Any) -> Any:
    if (index := _index_type(kind, index)) is None:
        return None
    axes_left = kind.ndim - getattr(index, "count", 1)
    return (View(axes_left) if axes_left else types.float64)(kind, index)


def _type_set_item(kind: Any, index: Any, value: Any) -> Any:
    if (index := _index_type(kind, index)) is None or getattr(index, "count", 1) != kind.ndim:
        return None
    return types.none(kind, index, types.float64)


type_callable(operator.getitem)(lambda context: _type_get_item)
type_callable(operator.setitem)(lambda context: _type_set_item)


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address of an entry or a row, and the shape that is left."""
    array, index = values[:2]
    indices = [index] if signature.args[1] == types.int64 else cgutils.unpack_tuple(builder, index)
    shape = shape_of(context, builder, signature.args[0], array) if signature.args[0].ndim > 1 else [None]
    offset = indices[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis], flags=["nsw"])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis], flags=["nsw"])
    return builder.gep(builder.extract_value(array, 0), [offset], inbounds=True), shape[len(indices) :]


@lower_builtin(operator.getitem, View, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, shape = _locate(context, builder, signature, values)
    return view_at(builder, address, shape) if shape else builder.load(address)


@lower_builtin(operator.setitem, View, types.Any, types.Float)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _locate(context, builder, signature, values)[0])
    return context.get_dummy_value()
