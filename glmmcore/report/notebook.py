"""The workflow's paragraphs and page, from an analysis that a notebook holds."""

import tempfile
from dataclasses import replace
from pathlib import Path
from weakref import WeakKeyDictionary

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.stability import leave_one_out
from glmmcore.files import StrPath, check_replaceable
from glmmcore.report.findings import Findings
from glmmcore.report.page.abundance import write_page_of
from glmmcore.report.page.render import page_opening
from glmmcore.report.prose.methods import methods_paragraph
from glmmcore.report.prose.references import with_references
from glmmcore.report.prose.results import results_paragraph

_refitted: WeakKeyDictionary[Analysis, Analysis] = WeakKeyDictionary()


def results_text(analysis: Analysis) -> str:
    """Return the results paragraph, as the workflow writes it to results.txt.

    It says whether the findings survive the loss of a donor. So the first call of this function,
    `methods_text` or `write_report` makes those refits, unless the analysis has them.

    Parameters
    ----------
    analysis
        What `analyse` or `load` returned.

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import results_text
    >>> results_text(simulated_analysis())[:64]
    'The cell labels are simulated. We related the proportions of 3 c'
    """
    return results_paragraph(Findings(_with_refits(analysis)))


def methods_text(analysis: Analysis) -> str:
    """Return the methods paragraph and its references, as the workflow writes them to methods.txt.

    Parameters
    ----------
    analysis
        What `analyse` or `load` returned.

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import methods_text
    >>> "Benjamini Y" in methods_text(simulated_analysis())
    True
    """
    return with_references(methods_paragraph(Findings(_with_refits(analysis))))


def write_report(analysis: Analysis, path: StrPath) -> None:
    """Write the workflow's page, with its figures inside it, as one file.

    Parameters
    ----------
    analysis
        What `analyse` or `load` returned.
    path
        The file to write. One that is there already is replaced only if it is such a page.

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import write_report
    >>> write_report(simulated_analysis(), "report.html")  # doctest: +SKIP
    """
    from glmmcore.report.figures.folder import write_figures, write_state_figures

    path = Path(path).expanduser()
    check_replaceable(path, page_opening())
    analysis = _with_refits(analysis)
    with tempfile.TemporaryDirectory() as figures:
        write_figures(analysis, figures)
        if analysis.states:
            write_state_figures(analysis, Path(figures, "neighbourhoods"))
        write_page_of(analysis, figures, path)


def _with_refits(analysis: Analysis) -> Analysis:
    """The analysis with its refits without each donor, which are made once."""
    if len(analysis.without_donor) or not analysis.study.has_labels:
        return analysis
    if analysis not in _refitted:
        _refitted[analysis] = replace(analysis, without_donor=leave_one_out(analysis))
    return _refitted[analysis]
