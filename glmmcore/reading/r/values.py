"""A parsed R value, whose parts are converted only when they are asked for."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from rdata.parser import CharFlags, RObject
from rdata.parser import RObjectType as Type

from glmmcore.reading.r.limits import usable_memory

_NUMBERS = (Type.LGL, Type.INT, Type.REAL)


class Value:
    """An S4 object's slots are its attributes. A malformed value raises one of Python's own errors."""

    def __init__(self, node: RObject, encoding: str | None) -> None:
        self._encoding = encoding  # of the session that wrote the file
        self._node = node.referenced_object or node
        self._attributes = self._node.attributes
        # R keeps some vectors in a compact form: a recipe, a state from which to expand it, and attributes.
        self._recipe = ""
        if self._node.info.type is Type.ALTREP:
            description, state, self._attributes = self._node.value
            self._recipe = self._child(description.value[0]).symbol
            self._state = self._child(state if self._recipe.startswith("compact") else _first(state))

    @property
    def type(self) -> Type:
        """How R stores it, once it is expanded."""
        if self._recipe.startswith("wrap"):
            return self._state.type
        expanded = {"compact_intseq": Type.INT, "compact_realseq": Type.REAL, "deferred_string": Type.STR}
        return expanded.get(self._recipe, self._node.info.type)

    @property
    def has_numbers(self) -> bool:
        return self.type in _NUMBERS

    @property
    def symbol(self) -> str:
        return self._text(self._node.value) or ""

    @cached_property
    def attributes(self) -> dict[str, "Value"]:
        """By name. An empty slot, which R stores as a symbol, is left out."""
        pairs = self._child(self._attributes).pairs() if self._attributes else ()
        return {name: value for name, value in pairs if value.type not in (Type.SYM, Type.NILVALUE)}

    @property
    def classes(self) -> list[str | None]:
        return self.labels("class") or []

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a matrix or an array, dense or sparse. A vector has none."""
        sizes = self.attributes.get("dim") or self.attributes.get("Dim")
        return () if sizes is None else tuple(map(int, sizes.numbers()))

    def labels(self, attribute: str) -> list[str | None] | None:
        """An attribute that holds texts, such as the names or the levels, or None if it is not there."""
        return self.attributes[attribute].texts() if attribute in self.attributes else None

    def axis_names(self, axis: int) -> list[str | None] | None:
        """The names of a matrix's rows (0) or columns (1), or None if it has none."""
        names = self.attributes.get("dimnames") or self.attributes.get("Dimnames")
        along = None if names is None else names.items()[axis][1]
        return None if along is None or along.type is Type.NILVALUE else along.texts()

    def pairs(self) -> Iterator[tuple[str, "Value"]]:
        """The names and values of a pairlist."""
        node = self._node
        while node.info.type is Type.LIST:
            yield (self._child(node.tag).symbol if node.tag else ""), self._child(node.value[0])
            node = node.value[1]

    def items(self) -> list[tuple[str, "Value"]]:
        """The names and values of a list, whether it is R's own or Bioconductor's. Anything else has none."""
        if "listData" in self.attributes:
            return self.attributes["listData"].items()
        if self.type is not Type.VEC:
            return list(self.pairs())
        values = (
            [value for _, value in self._state.items()]
            if self._recipe
            else map(self._child, self._node.value)
        )
        names = self.labels("names")
        if names is None:
            return [("", value) for value in values]
        return [(name or "", value) for name, value in zip(names, values, strict=True)]

    def member(self, name: str) -> "Value | None":
        """A slot, an element of a list or a variable of an environment, or None if there is none."""
        if self.type is Type.ENV:
            chains = [self._child(self._node.value.frame)]
            chains += [chain for _, chain in self._child(self._node.value.hash_table).items()]
            return next((value for chain in chains for key, value in chain.pairs() if key == name), None)
        return self.attributes.get(name) or dict(self.items()).get(name)

    def numbers(self) -> np.ndarray:
        """A vector's numbers. Where integers or logicals have an NA, they are floats with NaN."""
        if not self.has_numbers:
            raise TypeError(f"{self.type.name} in place of numbers")
        if self._recipe.startswith("compact"):
            length, start, step = self._state.numbers()
            if 8 * length > usable_memory():
                raise MemoryError
            return (start + step * np.arange(int(length))).astype(int if self.type is Type.INT else float)
        if self._recipe:
            return self._state.numbers()
        values = self._node.value
        if np.ma.is_masked(values):
            return values.astype(float).filled(np.nan)
        # R's NA is a NaN on which arithmetic warns.
        is_missing = np.isnan(values)
        return np.where(is_missing, np.nan, values) if is_missing.any() else np.asarray(values)

    def long_integers(self) -> np.ndarray:
        """The integers that the package bit64 keeps in the bits of doubles."""
        return self._state.long_integers() if self._recipe else self._node.value.view(np.int64)

    def texts(self) -> list[str | None]:
        """A vector as R's `as.character` gives it, with None for NA."""
        if self.has_numbers:
            return [_as_character(number) for number in self.numbers().tolist()]
        if self.type is not Type.STR:
            raise TypeError(f"{self.type.name} in place of text")
        return self._state.texts() if self._recipe else [self._text(node) for node in self._node.value]

    def _child(self, node: RObject) -> "Value":
        return Value(node, self._encoding)

    def _text(self, node: RObject) -> str | None:
        if node.value is None:
            return None
        if node.info.gp & CharFlags.LATIN1:
            return node.value.decode("cp1252", errors="backslashreplace")  # as R itself takes Latin-1
        native = None if node.info.gp & CharFlags.UTF8 else self._encoding
        try:
            return node.value.decode(native or "utf-8")
        except (UnicodeDecodeError, LookupError):
            return node.value.decode(errors="backslashreplace")


def _first(state: RObject) -> RObject:
    """The vector that a wrapper holds, or whose conversion to text was put off."""
    return state.value[0]


def _as_character(number: float) -> str | None:
    """Fifteen digits, in scientific notation where that is shorter."""
    if np.isnan(number):
        return None
    if np.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    if isinstance(number, int):
        return str(number)
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    return min(fixed, np.format_float_scientific(rounded, trim="-", exp_digits=2), key=len)
