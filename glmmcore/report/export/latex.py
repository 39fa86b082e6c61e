"""Makes LaTeX tables. They need no package, except `longtable` for those that outgrow a page."""

import math
import re
import unicodedata
from collections.abc import Sequence

ROWS_ON_A_PAGE = 40  # a rule of thumb; a longer table becomes a longtable

# The LaTeX for each character that pdflatex would not print as it is.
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
    """A user's text as one line of LaTeX. A printable character with no command here is left as it is."""
    one_line = re.sub(r"\s+", " ", text)
    return "".join(_escape_character(character) for character in one_line)


def _escape_character(character: str) -> str:
    """The LaTeX that prints one character, which is empty for an unprintable one."""
    if character in _SPECIAL:
        return _SPECIAL[character]
    # pdflatex knows accented Latin letters, but not the Greek of labels such as γδ T.
    greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(character, ""))
    if greek and "α" <= character <= "ω":
        if character == "ο":  # LaTeX has no command for omicron
            return "o"
        command = greek[1].lower().replace("lamda", "lambda")  # Unicode's spelling
        return f"$\\{command}$"
    return character if character.isprintable() else ""


def number(value: float, digits: int = 3) -> str:
    """A number in math mode, or a dash if it is missing."""
    if math.isnan(value):
        return "--"
    if math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    return f"${value:.{digits}f}$"


def row_line(cells: Sequence[str]) -> str:
    """One row of a tabular."""
    return " & ".join(cells) + r" \\"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], align: str, caption: str) -> str:
    """A whole table. Every argument is LaTeX already: pass users' text through `escape`."""
    head = [r"\hline", row_line(header), r"\hline"]
    body = [*map(row_line, rows), r"\hline"]
    if len(rows) > ROWS_ON_A_PAGE:
        lines = [
            r"% Needs \usepackage{longtable}.",
            rf"\begin{{longtable}}{{{align}}}",
            rf"\caption{{{caption}}} \\",
            *head,
            r"\endfirsthead",
            *head,
            r"\endhead",
            *body,
            r"\end{longtable}",
        ]
    else:
        lines = [
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{caption}}}\smallskip",
            rf"\begin{{tabular}}{{{align}}}",
            *head,
            *body,
            r"\end{tabular}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"
