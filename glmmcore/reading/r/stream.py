"""One quick scan of a file in R's portable (XDR) format, before rdata's parser sees it.

The scan builds no objects. It notices a file that is cut short, counts the objects that parsing would make,
and replaces the few kinds of value that the parser does not know by ones that it does. Those are raw bytes
and parts of functions. We never need them, but ordinary objects hold them, as Seurat's does after
SCTransform.

Each object starts with a 32-bit integer of flags, whose lowest byte is its type. The format is described in
"R Internals", under "Serialization Formats".
"""

import struct

_INTEGER = struct.Struct(">i")
_TYPE_MASK = 0xFF
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10

# R's codes for its types, with their names in R's source.
_SYMBOL = 1  # SYMSXP
_PAIRLIST = 2  # LISTSXP
_CLOSURE = 3  # CLOSXP
_ENVIRONMENT = 4  # ENVSXP
_PROMISE = 5  # PROMSXP
_CALL = 6  # LANGSXP
_SPECIAL = 7  # SPECIALSXP
_BUILTIN = 8  # BUILTINSXP
_STRING = 9  # CHARSXP
_LOGICALS = 10  # LGLSXP
_INTEGERS = 13  # INTSXP
_DOUBLES = 14  # REALSXP
_COMPLEX = 15  # CPLXSXP
_STRINGS = 16  # STRSXP
_DOTS = 17  # DOTSXP
_LIST = 19  # VECSXP
_EXPRESSIONS = 20  # EXPRSXP
_BYTECODE = 21  # BCODESXP
_EXTERNAL_POINTER = 22  # EXTPTRSXP
_WEAK_REFERENCE = 23  # WEAKREFSXP
_RAW = 24  # RAWSXP
_S4 = 25  # S4SXP

# The codes that exist only in files.
_ALTREP = 238
_PAIRLIST_WITH_ATTRIBUTES = 239
_CALL_WITH_ATTRIBUTES = 240
_BASE_ENVIRONMENT = 241
_EMPTY_ENVIRONMENT = 242
_SHARED_CALL_REFERENCE = 243  # in bytecode, a later use of a call that occurs more than once
_SHARED_CALL_DEFINITION = 244  # and its first use
_PERSISTENT = 247
_PACKAGE = 248
_NAMESPACE = 249
_BASE_NAMESPACE = 250
_MISSING_ARGUMENT = 251
_UNBOUND_VALUE = 252
_GLOBAL_ENVIRONMENT = 253
_NULL = 254
_REFERENCE = 255  # to an earlier object

# For the types that are a length and then their elements: the bytes of each element.
_ELEMENT_BYTES = {
    **dict.fromkeys((_STRING, _RAW, _SPECIAL, _BUILTIN), 1),
    _LOGICALS: 4,
    _INTEGERS: 4,
    _DOUBLES: 8,
    _COMPLEX: 16,
}
# For the types that hold a fixed number of objects: that number, besides any attributes and tag.
_N_CHILDREN = {
    **dict.fromkeys((_BASE_ENVIRONMENT, _EMPTY_ENVIRONMENT, _GLOBAL_ENVIRONMENT, _BASE_NAMESPACE), 0),
    **dict.fromkeys((_S4, _MISSING_ARGUMENT, _UNBOUND_VALUE, _NULL), 0),
    _SYMBOL: 1,
    **dict.fromkeys((_PAIRLIST, _CLOSURE, _PROMISE, _CALL, _DOTS, _EXTERNAL_POINTER), 2),
    _ALTREP: 3,
}
# For each type that the parser does not know: one that it does, and that has the same layout.
_SUBSTITUTES = {
    _RAW: _STRING,
    _PERSISTENT: _NAMESPACE,
    _PACKAGE: _NAMESPACE,
    _BASE_NAMESPACE: _BASE_ENVIRONMENT,
    _UNBOUND_VALUE: _BASE_ENVIRONMENT,
}


def prepare_for_parser(content: bytes, max_objects: int) -> bytes:
    """The decompressed file, in a form that the parser can take. Too many objects raise MemoryError."""
    start = len(b"RDX3\n") if content.startswith(b"RD") else 0  # a workspace has this line first
    if not content.startswith(b"X\n", start):  # the text and native formats are rare, and are not scanned
        return content
    return _Scanner(content, start + len(b"X\n"), max_objects).scan()


class _Scanner:
    """Moves once through the content, and makes an edited copy of it if anything must be replaced."""

    def __init__(self, content: bytes, start: int, max_objects: int) -> None:
        self._content = content
        self._position = start
        self._objects_left = max_objects
        self._output = bytearray()  # the new content, up to the last edit
        self._copied_up_to = 0  # the position in the old content that `_output` has reached

    def scan(self) -> bytes:
        """The content with its replacements. A file that is too short or too long raises an error."""
        version = self._read_integer()
        self._position += 8  # the versions of R that wrote it and can read it
        if version == 3:
            self._skip_vector(element_bytes=1)  # the name of the encoding
        self._skip_objects(1)
        if self._position != len(self._content):
            raise ValueError("the file does not end where its object does")
        if not self._copied_up_to:
            return self._content
        return b"".join([self._output, memoryview(self._content)[self._copied_up_to :]])

    def _skip_objects(self, n_pending: int) -> None:
        """Move past so many objects, and all that they hold.

        An object's children come straight after its header, so a count of the objects still due does the work
        of recursion.
        """
        while n_pending:
            self._objects_left -= 1
            if self._objects_left < 0:
                raise MemoryError
            flags = self._read_integer()
            n_pending -= 1
            r_type = flags & _TYPE_MASK
            if r_type == _REFERENCE:
                continue
            if r_type in _SUBSTITUTES:
                self._replace_last_integer(_with_type(flags, _SUBSTITUTES[r_type]))
            n_children = self._skip_header(r_type, flags)
            n_pending += n_children + bool(flags & _HAS_ATTRIBUTES) + bool(flags & _HAS_TAG)

    def _skip_header(self, r_type: int, flags: int) -> int:
        """The number of an object's children, after moving past all that lies between its flags and them."""
        if r_type in _ELEMENT_BYTES:
            self._skip_vector(_ELEMENT_BYTES[r_type])
            return 0
        if r_type in _N_CHILDREN:
            return _N_CHILDREN[r_type]
        if r_type in (_STRINGS, _LIST, _EXPRESSIONS):
            return self._read_length()
        if r_type in (_PERSISTENT, _PACKAGE, _NAMESPACE):
            self._read_integer()  # always 0
            return self._read_length()
        if r_type == _ENVIRONMENT:
            self._read_integer()  # whether it is locked
            return 4  # its parent, frame, hash table and attributes
        if r_type == _WEAK_REFERENCE:  # it becomes a pointer to nothing
            self._replace_last_integer(_with_type(flags, _EXTERNAL_POINTER), _NULL, _NULL)
            return 0
        if r_type == _BYTECODE:
            self._replace_bytecode_by_list(flags)
            return 0
        raise ValueError(f"R has no type {r_type}")

    def _replace_bytecode_by_list(self, flags: int) -> None:
        """Turn compiled code into a list of the ordinary objects in it. Later objects may refer to those."""
        self._replace_last_integer(_with_type(flags, _LIST))
        self._remove_integer()  # the number of shared calls
        length_position = len(self._output)
        self._output += bytes(_INTEGER.size)  # room for the list's length, which is not yet known
        _INTEGER.pack_into(self._output, length_position, self._flatten_bytecode())

    def _flatten_bytecode(self) -> int:
        """The number of ordinary objects in compiled code, after removing all that lies between them."""
        self._skip_objects(1)  # the instructions
        n_objects = 1
        n_constants = self._remove_integer()
        for _ in range(n_constants):
            r_type = self._remove_integer()
            n_objects += self._flatten_bytecode() if r_type == _BYTECODE else self._flatten_constant(r_type)
        return n_objects

    def _flatten_constant(self, r_type: int) -> int:
        """`_flatten_bytecode` for one constant of compiled code, which may be a call."""
        if r_type == _SHARED_CALL_REFERENCE:
            self._remove_integer()  # which shared call it is
            return 0
        if r_type == _SHARED_CALL_DEFINITION:
            self._remove_integer()
            r_type = self._remove_integer()
        if r_type not in (_CALL, _PAIRLIST, _CALL_WITH_ATTRIBUTES, _PAIRLIST_WITH_ATTRIBUTES):
            self._skip_objects(1)
            return 1
        n_objects = 1 if r_type in (_CALL, _PAIRLIST) else 2  # its tag, and any attributes
        self._skip_objects(n_objects)
        for _ in ("head", "tail"):
            n_objects += self._flatten_constant(self._remove_integer())
        return n_objects

    def _skip_vector(self, element_bytes: int) -> None:
        length = self._read_integer()
        self._position += element_bytes * max(length, 0)  # a missing string has the length -1

    def _read_length(self) -> int:
        length = self._read_integer()
        if length < 0:
            raise ValueError("a negative length")
        return length

    def _read_integer(self) -> int:
        self._position += 4
        return _INTEGER.unpack_from(self._content, self._position - 4)[0]

    def _remove_integer(self) -> int:
        """The next integer, which is left out of the new content."""
        value = self._read_integer()
        self._replace_last_integer()
        return value

    def _replace_last_integer(self, *replacements: int) -> None:
        """In the new content, put these in place of the integer that was just read."""
        self._output += memoryview(self._content)[self._copied_up_to : self._position - 4]
        self._output += b"".join(map(_INTEGER.pack, replacements))
        self._copied_up_to = self._position


def _with_type(flags: int, r_type: int) -> int:
    """The same flags for an object of another type."""
    return (flags & ~_TYPE_MASK) | r_type
