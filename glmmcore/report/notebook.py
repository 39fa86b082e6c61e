"""The public functions that give the workflow's paragraphs and page for an analysis in memory."""

import tempfile
from pathlib import Path
from weakref import WeakKeyDictionary

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.stability import with_refits
from glmmcore.files import StrPath, check_replaceable
from glmmcore.report.findings import Findings
from glmmcore.report.page.abundance import write_page_of
from glmmcore.report.page.render import page_opening
from glmmcore.report.prose.methods import methods_paragraph
from glmmcore.report.prose.references import with_references
from glmmcore.report.prose.results import results_paragraph

# Each analysis's copy with its leave-one-out refits. They can take minutes, so they are made once.
_refitted: WeakKeyDictionary[Analysis, Analysis] = WeakKeyDictionary()


def results_text(analysis: Analysis) -> str:
    """Return the results paragraph, as the workflow writes it to results.txt.

    It says whether the findings remain significant when one donor is left out. So the first call of this
    function, `methods_text` or `write_report` makes the refits that `leave_one_out` asks for, unless the
    analysis has them.

    Parameters
    ----------
    analysis
        What `analyse` or `load` returned.

    Returns
    -------
    str
        One paragraph, with less detail where that is needed to fit in 150 words.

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

    Returns
    -------
    str
        The paragraph, and then each reference after a blank line.

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import methods_text
    >>> "Benjamini Y" in methods_text(simulated_analysis())
    True
    """
    return with_references(methods_paragraph(Findings(_with_refits(analysis))))


def write_report(analysis: Analysis, path: StrPath) -> Path:
    """Write the workflow's page as one file, with its figures inside it, and return its path.

    Parameters
    ----------
    analysis
        What `analyse` or `load` returned.
    path
        The file to write. One that is there already is replaced only if it is such a page.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import tempfile
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import write_report
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(simulated_analysis(), f"{folder}/report.html").exists()
    True
    """
    from glmmcore.report.figures.folder import write_figures, write_state_figures
    from glmmcore.report.figures.genes import write_gene_figures

    path = Path(path).expanduser()
    check_replaceable(path, page_opening())
    analysis = _with_refits(analysis)
    with tempfile.TemporaryDirectory() as figure_folder:
        write_figures(analysis, figure_folder)
        if analysis.states:
            write_state_figures(analysis, Path(figure_folder, "neighbourhoods"))
        if analysis.gene_results:
            write_gene_figures(analysis, Path(figure_folder, "genes"))
        write_page_of(analysis, figure_folder, path)
    return path


def _with_refits(analysis: Analysis) -> Analysis:
    """Return the analysis with its leave-one-out refits, which are made now if it lacks them."""
    has_refits = len(analysis.without_donor) > 0 or analysis.is_screened
    if has_refits or not analysis.has_shares:
        return analysis
    if analysis not in _refitted:
        _refitted[analysis] = with_refits(analysis)
    return _refitted[analysis]
