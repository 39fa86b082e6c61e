"""Lets compiled code use the table of addresses that Python passes as if it were a `Task`."""

import operator
from typing import Any, get_args, get_type_hints

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
)
from numba.np.arrayobj import populate_array

from glmmcore.integration.kernels.lanes import element_pointer

WORD = ir.IntType(64)


class _Vector(types.Array):
    """An array on which negative indices do not wrap round: the test for them costs more than the
    arithmetic."""


class _Matrix(types.Array):
    """The same, in two dimensions."""


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The pointer to an array's element, with no test for a negative index."""
    return element_pointer(context, builder, signature.args[0], *arguments[:2])


for _kind, _index in ((_Vector, types.int64), (_Matrix, types.UniTuple)):
    register_model(_kind)(models.ArrayModel)
    lower_builtin(operator.getitem, _kind, _index)(lambda *call: call[1].load(_element(*call)))


class Table(types.Type):
    """A pointer to the words of a named tuple of arrays: each one's address, then its extents."""

    def __init__(self, record: type) -> None:
        """Work out each field's first word and its type, from the record's annotations."""
        super().__init__(f"table({record.__name__})")
        self.fields: dict[str, tuple[int, Any]] = {}
        self.words = 0
        for name, annotation in get_type_hints(record, include_extras=True).items():
            if get_args(annotation):
                _, dtype, dimensions = get_args(annotation)
                array = (_Vector, _Matrix)[dimensions - 1]
                kind = array(getattr(types, dtype), dimensions, "C", name=f"{array.__name__}({dtype})")
                words = 1 + dimensions
            else:
                kind = Table(annotation)
                words = kind.words
            self.fields[name] = (self.words, kind)
            self.words += words


@register_model(Table)
class _TableModel(models.PrimitiveModel):
    """In machine code a table is a pointer to its first word."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@infer_getattr
class _TableFields(AttributeTemplate):
    """Tells numba the type of each of a table's fields."""

    key = Table

    def generic_resolve(self, table: Table, name: str) -> Any:
        return table.fields[name][1] if name in table.fields else None


@lower_getattr_generic(Table)
def _read_field(context: Any, builder: Any, table: Table, pointer: Any, name: str) -> Any:
    """The array, or the inner table, that a field of the table describes."""
    start, kind = table.fields[name]
    if isinstance(kind, Table):
        return builder.gep(pointer, [WORD(start)])
    words = [builder.load(builder.gep(pointer, [WORD(start + offset)])) for offset in range(1 + kind.ndim)]
    address, *shape = words
    for word in words:  # the table never changes, so these loads may leave the loops
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    array = context.make_array(kind)(context, builder)
    strides = [*(builder.mul(extent, WORD(8)) for extent in shape[1:]), WORD(8)]
    data = builder.inttoptr(address, array.data.type)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=WORD(8), meminfo=None)
    return array._getvalue()  # noqa: SLF001 (numba documents this call)


@intrinsic
def table_in(typing: Any, words: Any, like: Any) -> Any:
    """The table that an array of words holds, of the same kind as another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(words)(context, builder, arguments[0]).data

    return like(words, like), generate
