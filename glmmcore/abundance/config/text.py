"""YAML read with every value left as the text that was typed, since `no` or `007` may be a label."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from glmmcore.errors import ConfigError
from glmmcore.files import StrPath

_NULL = ("", "~", "null", "Null", "NULL")  # YAML's spellings of no value
# These two guard against a file that would exhaust the stack or the memory. A real config is far below both.
MAX_DEPTH = 50  # how deeply lists and mappings may be nested
# How many characters YAML's aliases may add when they are written out. Nine nested anchors can add a billion.
MAX_ALIASED_CHARACTERS = 1_000_000


def read_file(path: StrPath) -> dict[str, Any]:
    """The mapping in a YAML file."""
    try:
        return read_text(Path(path).read_bytes(), path)
    except OSError as error:
        raise ConfigError(f"The config {path} cannot be read: {error.strerror}.") from None


def read_text(document: str | bytes, path: StrPath) -> dict[str, Any]:
    """The mapping in a YAML document. `path` is only for messages."""
    content = _parse(document, f"The config {path}")
    if not isinstance(content, dict):
        raise ConfigError(f"The config {path} must hold lines of the form `key: value`.")
    return content


def read_override(argument: str) -> dict[str, Any]:
    """One `key=value` of the command line, as a mapping.

    Only a list or a mapping is read as YAML. Any other value stays text, less any quotes around it, except
    that an unquoted null or None becomes None.
    """
    key, _, value = argument.partition("=")
    if value.startswith(("[", "{")):
        return {key: _parse(value, f"--config {key}")}
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if is_quoted:
        return {key: value[1:-1]}
    return {key: None if value in (*_NULL, "None") else value}


def _parse(document: str | bytes, origin: str) -> Any:
    """The document as lists, mappings and text, or None if it is empty. `origin` starts any message."""
    try:
        root = yaml.compose(document, Loader=yaml.BaseLoader)
        if root is None:
            return None
        converter = _NodeConverter(origin, characters_left=2 * len(document) + MAX_ALIASED_CHARACTERS)
        return converter.convert(root)
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ConfigError(
            f"{origin} is not valid YAML{line}: {error.problem}. "
            "Indent with spaces, and quote text that holds any of : # , [ ] { } * &."
        ) from None
    except RecursionError:
        raise _too_deep(origin) from None
    except yaml.YAMLError:
        raise ConfigError(f"{origin} cannot be read as YAML. Save it as plain text in UTF-8.") from None


def _too_deep(origin: str) -> ConfigError:
    return ConfigError(
        f"{origin} nests lists or mappings more than {MAX_DEPTH} deep, and no setting needs that. "
        "Look for stray brackets, or for an alias (*name) inside its own anchor (&name)."
    )


@dataclass
class _NodeConverter:
    """Turns YAML's nodes into Python's values. It writes out every alias, up to a limit on their size."""

    origin: str
    characters_left: int

    def convert(self, node: yaml.Node, depth: int = 0) -> Any:
        """The node as text, a list or a dict."""
        self.characters_left -= 1 + (len(node.value) if isinstance(node, yaml.ScalarNode) else 0)
        if self.characters_left < 0:
            raise ConfigError(
                f"{self.origin} has aliases (*name) that repeat more than {MAX_ALIASED_CHARACTERS:,} "
                "characters. Remove the anchors (&name) that are built from other anchors."
            )
        if depth > MAX_DEPTH:
            raise _too_deep(self.origin)
        if isinstance(node, yaml.ScalarNode):
            return node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.convert(child, depth + 1) for child in node.value]
        return self._convert_mapping(node, depth)

    def _convert_mapping(self, node: yaml.Node, depth: int) -> dict[str, Any]:
        """The node as a dict. A value that spells null without quotes is None, and a key may not repeat."""
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise ConfigError(f"{self.origin} has a key at line {line} that is not plain text. Quote it.")
            if key.value in mapping:
                raise ConfigError(f"{self.origin} sets {key.value!r} a second time at line {line}. Keep one.")
            is_null = isinstance(value, yaml.ScalarNode) and not value.style and value.value in _NULL
            mapping[self.convert(key)] = None if is_null else self.convert(value, depth + 1)
        # YAML's merge key, `<<: *name`, supplies defaults from another mapping.
        inherited = mapping.pop("<<") if isinstance(mapping.get("<<"), dict) else {}
        return inherited | mapping
