"""A numba type for eight doubles in one vector register, so that kernels vectorise by construction.

`Lanes` mix with numbers under + − × ÷. LLVM splits them on processors with narrower registers.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from glmmcore.integration.kernels.task import WIDTH

Lanes = Any
DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
INT32, INT64 = ir.IntType(32), ir.IntType(64)
FUSED = ("contract",)  # multiply-adds may fuse; nothing is reordered

# No allocation, reference counts or exceptions: the machine code then needs nothing of numba's to run.
kernel: Callable[[Any], Any] = numba.njit(
    error_model="numpy", forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, DOUBLES)


lanes = _LanesType()


def _repeat(builder: Any, value: Any) -> Any:
    """A vector with this number in every lane."""
    empty = ir.VectorType(value.type, WIDTH)(ir.Undefined)
    first = builder.insert_element(empty, value, INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(INT32, WIDTH)([0] * WIDTH))


def _widened(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments as vectors, with each plain number repeated across lanes."""
    return [
        value if kind == lanes else _repeat(builder, context.cast(builder, value, kind, types.float64))
        for value, kind in zip(arguments, signature.args, strict=True)
    ]


def lowering(build: Callable[..., Any]) -> Callable[..., Any]:
    """numba's code generator for a function of lanes, in which numbers are repeated across lanes."""
    return lambda context, builder, signature, arguments: build(
        builder, *_widened(context, builder, signature, arguments)
    )


def _define(function: Any, instruction: str) -> None:
    """Make a Python operator on lanes compile to this LLVM instruction."""
    type_callable(function)(lambda context: lambda left, right: lanes if lanes in (left, right) else None)
    generate = lowering(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=FUSED))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)


def greater(builder: Any, value: Any, bound: Any) -> Any:
    """The greater of the two; a NaN in `value` stays."""
    return builder.select(builder.fcmp_ordered("<", value, bound), bound, value)


def lesser(builder: Any, value: Any, bound: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", value, bound), bound, value)


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    """One number from all the lanes, which are combined in pairs."""
    distance = WIDTH // 2
    while distance:
        partners = ir.VectorType(INT32, WIDTH)([lane ^ distance for lane in range(WIDTH)])
        value = combine(builder, value, builder.shuffle_vector(value, value, partners))
        distance //= 2
    return builder.extract_element(value, INT32(0))


@intrinsic
def repeat(typing: Any, value: Any) -> Any:
    """Lanes that all hold this number."""
    return lanes(value), lowering(lambda builder, value: value)


@intrinsic
def maximum(typing: Any, value: Any, bound: Any) -> Any:
    return lanes(value, bound), lowering(greater)


@intrinsic
def if_positive(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` where `test` is positive, and `otherwise` where it is not."""

    def choose(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", test, DOUBLES([0.0] * WIDTH)), then, otherwise)

    return lanes(test, then, otherwise), lowering(choose)


@intrinsic
def clip(typing: Any, value: Any, limit: Any) -> Any:
    """Each lane brought within ±limit."""
    return lanes(value, limit), lowering(
        lambda builder, value, limit: lesser(builder, greater(builder, value, builder.fneg(limit)), limit)
    )


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""
    return types.float64(value), lowering(lambda builder, value: _fold(builder, value, ir.IRBuilder.fadd))


@intrinsic
def largest(typing: Any, value: Any) -> Any:
    """The largest of the lanes."""
    return types.float64(value), lowering(lambda builder, value: _fold(builder, value, greater))


def _first(builder: Any, count: Any) -> Any:
    """The mask of the first `count` lanes."""
    positions = ir.VectorType(INT64, WIDTH)(list(range(WIDTH)))
    return builder.icmp_signed("<", positions, _repeat(builder, count))


def element_pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    indices = [index] if kind.ndim == 1 else cgutils.unpack_tuple(builder, index)
    return cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), indices
    )


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.bitcast(element_pointer(context, builder, kind, array, index), DOUBLES.as_pointer())


def _index(array: Any) -> Any:
    return types.int64 if array.ndim == 1 else types.UniTuple(types.int64, 2)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Eight numbers from `array[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=8)

    return lanes(array, _index(array)), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write eight numbers from `array[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, _index(array), lanes), generate


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """As `load`, but only `count` numbers are read; the other lanes are zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, array, *arguments[:2])
        operands = [pointer, INT32(8), _first(builder, arguments[2]), DOUBLES([0.0] * WIDTH)]
        kind = ir.FunctionType(DOUBLES, [operand.type for operand in operands])
        name = f"llvm.masked.load.v{WIDTH}f64.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    return lanes(array, _index(array), types.int64), generate


@intrinsic
def keep_first(typing: Any, value: Any, count: Any) -> Any:
    """The first `count` lanes, and zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_first(builder, arguments[1]), arguments[0], DOUBLES([0.0] * WIDTH))

    return lanes(lanes, types.int64), generate
