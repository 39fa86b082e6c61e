"""Values written as lines of a config: by `init`, and in the advice of a warning."""

from typing import Any

import yaml


def as_yaml(value: Any) -> str:
    """On one line, quoted wherever YAML would misread it."""
    style = '"' if not str(value).isprintable() or "\\" in repr(value) else None
    options: dict[str, Any] = {
        "allow_unicode": True,
        "sort_keys": False,
        "width": 10**9,
        "default_style": style,
    }
    return yaml.safe_dump([value], default_flow_style=True, **options).strip()[1:-1]


def line(key: str, value: Any) -> str:
    """For a message."""
    if key in ("donor", "sample") and isinstance(value, list) and len(value) == 1:
        [value] = value
    return f"`{key}: {as_yaml(value)}`"
