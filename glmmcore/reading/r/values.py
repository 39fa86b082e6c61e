"""A parsed R value, whose parts are converted to Python's types only when they are asked for."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from rdata.parser import CharFlags, RObject
from rdata.parser import RObjectType as Type

from glmmcore.reading.r.limits import usable_memory

_NUMERIC_TYPES = (Type.LGL, Type.INT, Type.REAL)
_TYPE_OF_ALTREP_CLASS = {
    "compact_intseq": Type.INT,
    "compact_realseq": Type.REAL,
    "deferred_string": Type.STR,
}


class RValue:
    """One node of the tree that rdata parses. A malformed one raises whichever of Python's errors arises.

    An S4 object's slots are its `attributes`.

    R stores some vectors in an alternative representation (ALTREP): a class, a state from which to expand the
    vector, and attributes. The state of a `compact_*` sequence such as 1:n is its length, start and step.
    That of a `wrap_*` vector, or of a `deferred_string` made from numbers, starts with the underlying vector.
    """

    def __init__(self, node: RObject, encoding: str | None) -> None:
        self._encoding = encoding  # of the R session that wrote the file
        self._node = node.referenced_object or node
        self._attributes = self._node.attributes
        self._altrep_class = ""  # empty for an ordinary value
        if self._node.info.type is Type.ALTREP:
            class_info, state, self._attributes = self._node.value
            self._altrep_class = self._child(class_info.value[0]).symbol
            self._altrep_state = self._child(state if self._is_compact_sequence else state.value[0])

    @property
    def _is_compact_sequence(self) -> bool:
        return self._altrep_class.startswith("compact")

    @property
    def type(self) -> Type:
        """R's internal type. For an ALTREP vector, that of the expanded one."""
        if self._altrep_class.startswith("wrap"):
            return self._altrep_state.type
        return _TYPE_OF_ALTREP_CLASS.get(self._altrep_class, self._node.info.type)

    @property
    def has_numbers(self) -> bool:
        """Whether it is a logical, integer or double vector, or a dense matrix of those."""
        return self.type in _NUMERIC_TYPES

    @property
    def symbol(self) -> str:
        """A symbol's name."""
        return self._decode(self._node.value) or ""

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """Its attributes or slots by name. An empty slot, which R stores as a symbol, is left out."""
        pairs = self._child(self._attributes).pairs() if self._attributes else ()
        return {name: value for name, value in pairs if value.type not in (Type.SYM, Type.NILVALUE)}

    @property
    def classes(self) -> list[str | None]:
        return self.text_attribute("class") or []

    @property
    def shape(self) -> tuple[int, ...]:
        """The dimensions of a matrix or an array, dense or sparse. Empty for a vector."""
        sizes = self.attributes.get("dim") or self.attributes.get("Dim")
        return () if sizes is None else tuple(map(int, sizes.numbers()))

    def text_attribute(self, name: str) -> list[str | None] | None:
        """An attribute such as `names` or `levels`, as text. None if there is no such attribute."""
        return self.attributes[name].texts() if name in self.attributes else None

    def dimnames(self, axis: int) -> list[str | None] | None:
        """The names of a matrix's rows (axis 0) or columns (axis 1), or None if it has none."""
        dimnames = self.attributes.get("dimnames") or self.attributes.get("Dimnames")
        if dimnames is None:
            return None
        _, names = dimnames.items()[axis]
        return None if names.type is Type.NILVALUE else names.texts()

    def pairs(self) -> Iterator[tuple[str, "RValue"]]:
        """The names and values of a pairlist, which is R's linked list."""
        node = self._node
        while node.info.type is Type.LIST:
            name = self._child(node.tag).symbol if node.tag else ""
            yield name, self._child(node.value[0])
            node = node.value[1]

    def items(self) -> list[tuple[str, "RValue"]]:
        """The names and values of a list, R's own or Bioconductor's, or of a pairlist. Otherwise empty."""
        if "listData" in self.attributes:
            return self.attributes["listData"].items()
        if self.type is not Type.VEC:
            return list(self.pairs())
        if self._altrep_class:
            values = [value for _, value in self._altrep_state.items()]
        else:
            values = [self._child(node) for node in self._node.value]
        names = self.text_attribute("names")
        if names is None:
            return [("", value) for value in values]
        return [(name or "", value) for name, value in zip(names, values, strict=True)]

    def find(self, name: str, *further_names: str) -> "RValue | None":
        """The value at the end of a path of slots, list elements or variables, or None if there is none."""
        member = self._member(name)
        if member is None or not further_names:
            return member
        return member.find(*further_names)

    def _member(self, name: str) -> "RValue | None":
        """A slot, an element of a list or a variable of an environment, or None."""
        if self.type is not Type.ENV:
            return self.attributes.get(name) or dict(self.items()).get(name)
        # An environment's variables are in one pairlist, or in a hash table of them.
        frame = self._child(self._node.value.frame)
        buckets = [bucket for _, bucket in self._child(self._node.value.hash_table).items()]
        for pairlist in (frame, *buckets):
            for key, value in pairlist.pairs():
                if key == name:
                    return value
        return None

    def numbers(self) -> np.ndarray:
        """A vector's numbers. Where integers or logicals have an NA, they are floats with NaN."""
        if not self.has_numbers:
            raise TypeError(f"{self.type.name} in place of numbers")
        if self._is_compact_sequence:
            length, start, step = self._altrep_state.numbers()
            if 8 * length > usable_memory():  # a few bytes can stand for billions of numbers
                raise MemoryError
            return (start + step * np.arange(int(length))).astype(int if self.type is Type.INT else float)
        if self._altrep_class:
            return self._altrep_state.numbers()
        values = self._node.value
        if np.ma.is_masked(values):
            return values.astype(float).filled(np.nan)
        # R's NA is a signalling NaN, on which arithmetic warns, so it is replaced by an ordinary one.
        is_missing = np.isnan(values)
        return np.where(is_missing, np.nan, values) if is_missing.any() else np.asarray(values)

    def integers64(self) -> np.ndarray:
        """The integers that the R package bit64 keeps in the bits of doubles."""
        return self._altrep_state.integers64() if self._altrep_class else self._node.value.view(np.int64)

    def texts(self) -> list[str | None]:
        """A vector as text, with None for NA. Numbers are written as R's `as.character` writes them.

        A factor gives its codes, and not its levels.
        """
        if self.has_numbers:
            return [_as_character(number) for number in self.numbers().tolist()]
        if self.type is not Type.STR:
            raise TypeError(f"{self.type.name} in place of text")
        if self._altrep_class:
            return self._altrep_state.texts()
        return [self._decode(node) for node in self._node.value]

    def _child(self, node: RObject) -> "RValue":
        return RValue(node, self._encoding)

    def _decode(self, node: RObject) -> str | None:
        """One string, in the encoding that it is marked with or else the session's. None for NA."""
        if node.value is None:
            return None
        if node.info.gp & CharFlags.LATIN1:
            return node.value.decode("cp1252", errors="backslashreplace")  # as R itself takes Latin-1
        encoding = "utf-8" if node.info.gp & CharFlags.UTF8 else self._encoding
        try:
            return node.value.decode(encoding or "utf-8")
        except (UnicodeDecodeError, LookupError):
            return node.value.decode(errors="backslashreplace")


def _as_character(number: float) -> str | None:
    """A number as R writes it: to fifteen digits, and in scientific notation where that is shorter."""
    if np.isnan(number):
        return None
    if np.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    if isinstance(number, int):
        return str(number)
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-", exp_digits=2)
    return min(fixed, scientific, key=len)
