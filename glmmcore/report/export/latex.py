"""LaTeX tables that need no package but, when they outgrow a page, longtable."""

import math
import re
import unicodedata
from collections.abc import Sequence

ROWS_ON_A_PAGE = 40

_SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break these would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
    "×": r"$\times$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "−": "$-$",
    "∞": r"$\infty$",
    "⁺": "$^+$",
    "⁻": "$^-$",
}


def escape(text: str) -> str:
    """A user's text as LaTeX that prints it."""
    return "".join(_SPECIAL.get(each) or _letter(each) for each in re.sub(r"\s+", " ", text))


def _letter(character: str) -> str:
    # pdflatex knows accented Latin letters, but not the Greek of labels such as γδ T.
    greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(character, ""))
    if greek and "α" <= character <= "ω":
        return "o" if character == "ο" else f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return character if character.isprintable() else ""


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "--"
    if math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    return f"${value:.{digits}f}$"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], align: str, caption: str) -> str:
    """Every argument is LaTeX already: pass users' text through `escape`."""
    head, *body = (" & ".join(row) + r" \\" for row in [header, *rows])
    if len(rows) > ROWS_ON_A_PAGE:
        lines = [r"% Needs \usepackage{longtable}.", rf"\begin{{longtable}}{{{align}}}"]
        lines += [rf"\caption{{{caption}}} \\", r"\hline", head, r"\hline", r"\endfirsthead"]
        lines += [r"\hline", head, r"\hline", r"\endhead", *body, r"\hline", r"\end{longtable}"]
    else:
        lines = [
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{caption}}}\smallskip",
            rf"\begin{{tabular}}{{{align}}}",
        ]
        lines += [r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines) + "\n"
