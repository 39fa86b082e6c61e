"""Rebuilds a `Task` inside compiled code from the table of addresses that Python passes."""

import itertools
from collections.abc import Iterator
from typing import Any, get_args, get_type_hints

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from glmmcore.model.kernels.task import Task


def _numba_type(annotation: Any) -> Any:
    if get_args(annotation):
        _, dtype, dimensions = get_args(annotation)
        return types.Array(getattr(types, dtype), dimensions, "C")
    fields = get_type_hints(annotation, include_extras=True).values()
    return types.NamedTuple([_numba_type(field) for field in fields], annotation)


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if not isinstance(kind, types.Array):
        return context.make_tuple(builder, kind, [_read(context, builder, part, words) for part in kind])
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), array.data.type)
    shape = [next(words) for _ in range(kind.ndim)]
    size = context.get_constant(types.intp, 8)
    strides = [*(builder.mul(extent, size) for extent in shape[1:]), size]
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


@intrinsic
def unpack(typing: Any, table: Any) -> Any:
    kind = _numba_type(Task)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = (builder.gep(arguments[0], [ir.IntType(64)(word)]) for word in itertools.count())
        return _read(context, builder, kind, map(builder.load, places))

    return kind(table), generate
