"""One quick pass over a file in R's portable format, before the parser sees it.

The pass builds nothing. It finds a file that is cut short, counts the objects that parsing would make, and
puts stand-ins for the few kinds of value that the parser does not know. Those are parts of functions and raw
bytes. They are never needed, but ordinary objects hold them, as Seurat's does after SCTransform.
The format is described in "R Internals", under "Serialization Formats".
"""

import struct

_INTEGER = struct.Struct(">i")
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10

# R's codes for its types.
_SYMBOL, _PAIRLIST, _CLOSURE, _ENVIRONMENT, _PROMISE, _CALL, _SPECIAL, _BUILTIN, _TEXT, _LOGICAL = range(
    1, 11
)
_INTEGERS, _DOUBLES, _COMPLEX, _TEXTS, _DOTS = range(13, 18)
_LIST, _EXPRESSIONS, _BYTECODE, _POINTER, _WEAK_REFERENCE, _RAW, _S4 = range(19, 26)
_COMPACT, _PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _BASE, _EMPTY, _REPEAT, _FIRST_USE = range(
    238, 245
)
_PERSISTENT, _PACKAGE, _NAMESPACE, _BASE_NAMESPACE, _NO_ARGUMENT, _UNBOUND, _GLOBAL, _NULL, _REFERENCE = (
    range(247, 256)
)

# The bytes of each element, for the types that are a length and then their elements.
_WIDTHS = {_TEXT: 1, _RAW: 1, _SPECIAL: 1, _BUILTIN: 1, _LOGICAL: 4, _INTEGERS: 4, _DOUBLES: 8, _COMPLEX: 16}
# The objects that follow, besides any attributes and tag, for the types that have a fixed number.
_PARTS = {_SYMBOL: 1, _POINTER: 2, _COMPACT: 3}
_PARTS |= dict.fromkeys((_PAIRLIST, _CLOSURE, _PROMISE, _CALL, _DOTS), 2)
_PARTS |= dict.fromkeys((_S4, _BASE, _EMPTY, _BASE_NAMESPACE, _NO_ARGUMENT, _UNBOUND, _GLOBAL, _NULL), 0)
# Each is laid out as the type that it stands in for.
_STAND_INS = {
    _RAW: _TEXT,
    _PERSISTENT: _NAMESPACE,
    _PACKAGE: _NAMESPACE,
    _BASE_NAMESPACE: _BASE,
    _UNBOUND: _BASE,
}


def prepared(content: bytes, most_objects: int) -> bytes:
    """The unpacked file, as the parser can take it. One with too many objects raises MemoryError."""
    start = len(b"RDX3\n") if content.startswith(b"RD") else 0
    if not content.startswith(b"X\n", start):  # text and native files are rare, and go as they are
        return content
    return _Pass(content, start + 2, most_objects).run()


class _Pass:
    def __init__(self, content: bytes, start: int, most_objects: int) -> None:
        self._content = content
        self._position = start
        self._objects_left = most_objects
        self._changed = bytearray()  # the new content, up to the last change
        self._copied = 0  # how much of the old content that covers

    def run(self) -> bytes:
        version = self._integer()
        self._position += 8  # the versions of R that wrote it and can read it
        if version == 3:
            self._skip_elements(1)  # the name of the encoding
        self._skip_objects(1)
        if self._position != len(self._content):
            raise ValueError("the file does not end where its object does")
        return (
            b"".join([self._changed, memoryview(self._content)[self._copied :]])
            if self._copied
            else self._content
        )

    def _skip_objects(self, pending: int) -> None:
        """Whatever an object holds comes straight after its header, so a count of what is due is enough."""
        while pending:
            self._objects_left -= 1
            if self._objects_left < 0:
                raise MemoryError
            flags = self._integer()
            pending -= 1
            kind = flags & 0xFF
            if kind == _REFERENCE:
                continue
            if kind in _STAND_INS:
                self._replace_integer(flags - kind + _STAND_INS[kind])
            pending += bool(flags & _HAS_ATTRIBUTES) + bool(flags & _HAS_TAG) + self._skip_header(kind, flags)

    def _skip_header(self, kind: int, flags: int) -> int:
        """The number of objects that this one holds, once all that comes before them is passed."""
        if kind in _WIDTHS:
            self._skip_elements(_WIDTHS[kind])
            return 0
        if kind in _PARTS:
            return _PARTS[kind]
        if kind in (_TEXTS, _LIST, _EXPRESSIONS):
            return self._length()
        if kind in (_PERSISTENT, _PACKAGE, _NAMESPACE):
            self._integer()  # always 0
            return self._length()
        if kind == _ENVIRONMENT:
            self._integer()  # whether it is locked
            return 4
        if kind == _WEAK_REFERENCE:
            self._replace_integer(flags - kind + _POINTER, _NULL, _NULL)
            return 0
        if kind == _BYTECODE:
            self._replace_integer(flags - kind + _LIST)
            self._take_integer()  # the number of repeated calls
            place = len(self._changed)
            self._changed += bytes(_INTEGER.size)
            _INTEGER.pack_into(self._changed, place, self._flatten_bytecode())
            return 0
        raise ValueError(f"R has no type {kind}")

    def _flatten_bytecode(self) -> int:
        """The number of plain objects in compiled code. They stay, since later ones may refer to them."""
        self._skip_objects(1)
        objects = 1
        for _ in range(self._take_integer()):
            kind = self._take_integer()
            objects += self._flatten_bytecode() if kind == _BYTECODE else self._flatten_constant(kind)
        return objects

    def _flatten_constant(self, kind: int) -> int:
        """The number of plain objects in one constant of compiled code, which may be a call."""
        if kind == _REPEAT:
            self._take_integer()
            return 0
        if kind == _FIRST_USE:
            self._take_integer()
            kind = self._take_integer()
        if kind not in (_CALL, _PAIRLIST, _CALL_WITH_ATTRIBUTES, _PAIRLIST_WITH_ATTRIBUTES):
            self._skip_objects(1)
            return 1
        objects = 1 if kind in (_CALL, _PAIRLIST) else 2  # its tag, and any attributes
        self._skip_objects(objects)
        for _ in ("head", "tail"):
            objects += self._flatten_constant(self._take_integer())
        return objects

    def _skip_elements(self, width: int) -> None:
        length = self._integer()
        self._position += width * max(length, 0)  # a missing text has the length -1

    def _length(self) -> int:
        length = self._integer()
        if length < 0:
            raise ValueError("a negative length")
        return length

    def _integer(self) -> int:
        self._position += 4
        return _INTEGER.unpack_from(self._content, self._position - 4)[0]

    def _take_integer(self) -> int:
        """The next integer, which is left out of the new content."""
        value = self._integer()
        self._replace_integer()
        return value

    def _replace_integer(self, *values: int) -> None:
        """Put these in place of the integer that was just read."""
        self._changed += memoryview(self._content)[self._copied : self._position - 4]
        self._changed += b"".join(map(_INTEGER.pack, values))
        self._copied = self._position
