"""exp and log on lanes, to within a few units in the last place. The C library's take one number a call."""

import math
import struct
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from glmmcore.integration.kernels.lanes import DOUBLES, FUSED, INT32, INT64, greater, lanes, lesser, lowering
from glmmcore.integration.kernels.task import WIDTH

_WORDS = ir.VectorType(INT64, WIDTH)
_EXP_RANGE = 700.0
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which is left in the low bits
_LOG2_HIGH = float.fromhex("0x1.62e42fee00000p-1")  # log 2 in two parts, so that k·log 2 loses no digits
_LOG2_LOW = float.fromhex("0x1.a39ef35793c76p-33")


def _all(value: float) -> Any:
    """A constant with this value in every lane."""
    return DOUBLES([float(value)] * WIDTH)


def _multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=FUSED), addend, flags=FUSED)


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """The polynomial at x, by Estrin's scheme, whose products do not wait on one another as Horner's do."""
    terms = [_all(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [_multiply_add(builder, terms[k + 1], x, terms[k]) for k in range(0, len(terms) - 1, 2)]
        terms = pairs + terms[2 * len(pairs) :]
        x = builder.fmul(x, x)
    return terms[0]


def _exp(builder: Any, value: Any) -> Any:
    """exp x = 2^k · exp r, with r = x − k·log 2 small enough for its Taylor series."""
    x = lesser(builder, greater(builder, value, _all(-_EXP_RANGE)), _all(_EXP_RANGE))
    rounded = _multiply_add(builder, x, _all(1 / math.log(2)), _all(_ROUNDER))
    k = builder.fsub(rounded, _all(_ROUNDER))
    r = _multiply_add(builder, k, _all(-_LOG2_LOW), _multiply_add(builder, k, _all(-_LOG2_HIGH), x))
    exponent = builder.add(builder.bitcast(rounded, _WORDS), _WORDS([1023] * WIDTH))
    power = builder.bitcast(builder.shl(exponent, _WORDS([52] * WIDTH)), DOUBLES)
    series = _polynomial(builder, [1 / math.factorial(n) for n in range(1, 14)], r)
    result = builder.fmul(_multiply_add(builder, series, r, _all(1)), power)
    return builder.select(builder.fcmp_ordered("<", value, _all(-_EXP_RANGE)), _all(0), result)


def _log(builder: Any, value: Any) -> Any:
    """log x = k·log 2 + 2 artanh((m − 1)/(m + 1)), with m = x/2^k between √½ and √2."""
    bits = builder.bitcast(value, _WORDS)
    root_half = struct.unpack("q", struct.pack("d", math.sqrt(0.5)))[0]
    k = builder.ashr(builder.sub(bits, _WORDS([root_half] * WIDTH)), _WORDS([52] * WIDTH))
    m = builder.bitcast(builder.sub(bits, builder.shl(k, _WORDS([52] * WIDTH))), DOUBLES)
    f = builder.fdiv(builder.fsub(m, _all(1)), builder.fadd(m, _all(1)))
    series = _polynomial(builder, [2 / (2 * n + 1) for n in range(11)], builder.fmul(f, f))
    powers = builder.sitofp(builder.trunc(k, ir.VectorType(INT32, WIDTH)), DOUBLES)
    return _multiply_add(builder, f, series, builder.fmul(powers, _all(math.log(2))))


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    """The exponential of each lane. It is zero below −700, and constant above 700."""
    return lanes(value), lowering(_exp)


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def root(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(DOUBLES, [DOUBLES])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), [value]
        )

    return lanes(value), lowering(root)


@intrinsic
def log(typing: Any, value: Any) -> Any:
    """The logarithm of each lane, for finite, positive, normal numbers only."""
    return lanes(value), lowering(_log)
