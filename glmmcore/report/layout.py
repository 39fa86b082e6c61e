"""What the page and the figures agree on. The page does without matplotlib."""

import re

# With several outcomes, the forest plot has a panel a term, up to this many.
FOREST_PANELS = 8


def outcome_stems(names: list[str]) -> dict[str, str]:
    """A safe file name for each outcome. The number keeps `CD4+ T` and `CD4- T` apart."""
    width = len(str(len(names)))
    return {
        name: f"{at:0{width}}_{re.sub(r'[^A-Za-z0-9]+', '-', name).strip('-')[:60] or 'outcome'}"
        for at, name in enumerate(names, start=1)
    }
