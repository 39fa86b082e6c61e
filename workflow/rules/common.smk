"""What the rules share."""

from glmmcore import __version__
from glmmcore.abundance.config import settings
from glmmcore.abundance.work import count_pieces
from glmmcore.runner import records

ENVIRONMENT = CALLED.home / "envs/environment.yaml"
STEPS, LOGS = OUTPUT / "steps", OUTPUT / "logs"
TABLES, FIGURES = OUTPUT / "tables", OUTPUT / "figures"

# Every result of the analysis. A config that only simulates has none.
ANALYSIS = []

# By rule: what its results are to be made by, and the rules whose results were not. stale.smk compares.
MADE_BY, STALE = {}, set()
MARK = OUTPUT / records.FOLDER / "mark"


def recipe(name, own=None, after=None):
    """A rule's parameter `made_by`, which its job records: its `own` settings, and those that led to it."""
    earlier = MADE_BY[after]["recipe"] if after else {"version": __version__}
    MADE_BY[name] = {"record": str(MARK.with_name(f"{name}.json")), "recipe": earlier | {name: own}}
    return MADE_BY[name]


def if_stale(name):
    """An input that reruns the rule if its results are stale, and is otherwise ignored."""
    return lambda wildcards: str(MARK) if name in STALE else ancient(str(MARK))


def growing(first):
    """A resource that doubles each time a job is retried."""
    return lambda wildcards, attempt: first * 2 ** (attempt - 1)


def memory_for_cells(wildcards, attempt, threads):
    """MB, from the table of distinct cells: it is tiny unless a column varies from cell to cell."""
    table = STEPS / "1_cells/cells.csv"
    megabytes = table.stat().st_size // 10**6 if table.exists() else 0
    return growing(400 + (400 + 8 * megabytes) * threads)(wildcards, attempt)


def pieces_of_work(wildcards):
    """Known only once the study has been prepared."""
    count = count_pieces(checkpoints.subsample_cells.get().output[0], FITTING)
    return collect(rules.fit_piece.output, piece=range(1, count + 1), pieces=count) if count > 1 else []


def captioned(path, caption, category, **more):
    """An output that `snakemake --report` shows, with workflow/report/CAPTION.rst."""
    return report(path, caption=f"../report/{caption}.rst", category=category, **more)
