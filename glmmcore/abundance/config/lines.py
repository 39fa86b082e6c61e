"""Values written as lines of a config: by `init`, and in the advice of a warning."""

from typing import Any

import yaml

NEVER_WRAP = 10**9  # a line width so large that YAML never wraps a value


def as_yaml(value: Any) -> str:
    """The value as YAML on one line, quoted wherever YAML would misread it."""
    needs_escapes = not str(value).isprintable() or "\\" in repr(value)
    # It is dumped inside a list, since a bare scalar would get YAML's mark for the end of a document.
    in_brackets = yaml.safe_dump(
        [value],
        default_flow_style=True,
        default_style='"' if needs_escapes else None,
        allow_unicode=True,
        sort_keys=False,
        width=NEVER_WRAP,
    )
    return in_brackets.strip()[1:-1]


def config_line(key: str, value: Any) -> str:
    """The config line `key: value` in backticks, for a message."""
    if key in ("donor", "sample") and isinstance(value, list) and len(value) == 1:
        value = value[0]
    return f"`{key}: {as_yaml(value)}`"
