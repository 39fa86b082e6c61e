"""What the rules share."""

from glmmcore import __version__
from glmmcore.abundance import store
from glmmcore.abundance.config import settings
from glmmcore.abundance.work import count_gene_pieces, count_pieces
from glmmcore.runner import layout, ownership, records

ENVIRONMENT = INVOCATION.home / "envs/environment.yaml"
STEPS = OUTPUT / "steps"
LOGS = OUTPUT / "logs"
TABLES = OUTPUT / "tables"
FIGURES = OUTPUT / "figures"

# Every result of the analysis. A config that only simulates has none.
ANALYSIS = []
# The folders whose files are not known beforehand, each with the outputs of the rule that fills it.
FOLDERS = {}

# Each rule's parameter `made_by`, with the recipe that its results should have. `recipe` fills it.
MADE_BY = {}
# The rules whose results were made by another recipe. stale.smk fills it.
STALE = set()


def recipe(name, rule_settings=None, after=None):
    """A rule's parameter `made_by`, which its job records: its settings, after those of the rule `after`."""
    earlier = MADE_BY[after]["recipe"] if after else {"version": __version__}
    MADE_BY[name] = {"results": str(OUTPUT), "rule": name, "recipe": earlier | {name: rule_settings}}
    return MADE_BY[name]


def if_stale(name):
    """An input that reruns the rule if its results are stale, and is otherwise ignored."""

    def mark(wildcards):
        if name in STALE and INVOCATION.only_reports:
            with launch.one_line_errors():
                reports.refuse_stale(OUTPUT, name)
        path = str(layout.mark_path(OUTPUT, name))
        return path if name in STALE else ancient(path)

    return mark


def step_record(folder):
    """The file that stands for a step's folder. Snakemake would delete a folder with all that it holds."""
    return STEPS / folder / store.RECORD


def doubling(first):
    """A resource that doubles each time a job is retried."""
    return lambda wildcards, attempt: first * 2 ** (attempt - 1)


def memory_for_cells(wildcards, attempt, threads):
    """A job's memory in MB, from the table of distinct cells. That is tiny unless a column varies by cell."""
    table = STEPS / "1_cells/cells.csv"
    megabytes = table.stat().st_size // 10**6 if table.exists() else 0
    return doubling(400 + (400 + 8 * megabytes) * threads)(wildcards, attempt)


def refit_pieces(wildcards):
    """The file of each job that refits without donors. Their number is known once the study is prepared."""
    count = count_pieces(Path(checkpoints.subsample_cells.get().output[0]).parent, FITTING)
    return collect(rules.fit_piece.output, piece=range(1, count + 1), pieces=count) if count > 1 else []


def gene_pieces(wildcards):
    """The files of each job that tests genes. Their number is known only once the study has been prepared."""
    count = count_gene_pieces(Path(checkpoints.subsample_cells.get().output[0]).parent, config["genes"])
    return [name.format(piece=piece + 1, pieces=count) for piece in range(count) for name in rules.fit_genes.output]


def captioned(path, caption, category, **options):
    """An output that `snakemake --report` shows, with workflow/report/CAPTION.rst."""
    return report(path, caption=f"../report/{caption}.rst", category=category, **options)


def reported_folders(within):
    """The folders of figures that Snakemake's own report takes in, if one was asked for."""
    return [OUTPUT / name for name in FOLDERS if name.startswith(within) and INVOCATION.report]
