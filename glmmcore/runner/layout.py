"""The names that glmmcore may give to results, logs and records in a folder of results.

Its working files are not listed: `.lock`, hidden drafts, `steps/pieces` and `simulation/replicates`.
A "writer" is a rule of the workflow, or the command `plan`. All paths are relative to the folder of results.
"""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

RECORDS = "made_by"  # the folder that records what made each result
R_COPIES = "steps/r_files"  # the folder of R's files, converted to formats that Python reads

TABLES = (
    *("estimates", "groups", "pairs", "tests", "fold_changes", "without_donor", "samples", "effects"),
    *("influence", "donors", "exclusions", "covariates", "findings", "overall", "lineages", "comparisons"),
    "counts",
)
GENE_TABLES = ("genes", "gene_summary", "gene_samples")
LATEX_TABLES = ("estimates", "odds_ratios", "cohort")
FIGURES = ("groups", "forest", "overview", "composition", "samples")


def _any_of(*names: str) -> str:
    """A regular expression that matches any of these names."""
    return f"({'|'.join(names)})"


def _step_files(*tables: str) -> str:
    """A regular expression for the files of a saved step: its record, and these tables."""
    return rf"record\.json|{_any_of(*tables)}\.csv"


_STUDY_FILES = _step_files("cells", "donors", "exclusions", "libraries", "unused")
_FIT_FILES = _step_files(*TABLES, "curves", "comparison_rows", "comparison_folds")
_STEM = r"\d+_[A-Za-z0-9-]+"  # the number and name of an outcome, a covariate or a term
_PICTURE = r"\.(png|pdf)"
_PICTURE_OR_SVG = r"\.(png|pdf|svg)"

# A regular expression for the names of files, by the folder that holds them.
NamePatterns = Mapping[str, str]

# The files of each writer.
WRITTEN_BY: dict[str, NamePatterns] = {
    "make_stand_in": {"steps": r"stand_in\.h5ad"},
    "convert_r_files": {"steps": r"convert_r_files\.done", R_COPIES: r"[0-9a-f]{16}\.(json|h5ad|feather)"},
    "label_cells": {"steps": r"labels\.(parquet|json)"},
    "read_cells": {"steps/1_cells": _STUDY_FILES},
    "select_cohort": {"steps/2_cohort": _STUDY_FILES},
    "code_covariates": {"steps/3_covariates": _STUDY_FILES},
    "subsample_cells": {"steps/4_subsample": _STUDY_FILES},
    "fit_models": {"steps/5_fits": _FIT_FILES, "steps/5_fits/lineages": _FIT_FILES},
    "refit_seeds": {"steps/6_seeds": _step_files("spread"), "tables": r"subsample\.csv"},
    "fit_neighbourhoods": {
        "steps/7_neighbourhoods": _step_files("neighbourhoods", "regions", "cell_effects", "points"),
        "steps/7_neighbourhoods/study": _STUDY_FILES,
        "steps/7_neighbourhoods/fits": _FIT_FILES,
        "steps/7_neighbourhoods/fits/lineages": _FIT_FILES,
        "tables": r"(neighbourhoods|regions|cell_effects)\.csv",
    },
    "draw_neighbourhoods": {
        "steps": r"draw_neighbourhoods\.done",
        "figures/neighbourhoods": rf"(map_{_STEM}|labels_{_STEM}|regions_\d+){_PICTURE_OR_SVG}",
    },
    "sum_genes": {"steps/8_sums": _STUDY_FILES, "tables": r"pseudobulk\.h5ad"},
    "gather_genes": {"steps/9_genes": _step_files("rows", "samples", "points")},
    "report_genes": {
        "tables": rf"{_any_of(*GENE_TABLES)}\.csv",
        "figures/genes": rf"(counts_{_STEM}|(volcano|leading)_{_STEM}_\d+){_PICTURE_OR_SVG}",
    },
    "write_tables": {"tables": rf"record\.json|{_any_of(*TABLES)}\.csv|{_any_of(*LATEX_TABLES)}\.tex"},
    "draw_figures": {
        "figures": _any_of(*FIGURES, "subgroups") + _PICTURE_OR_SVG,
        "figures/outcomes": rf"{_STEM}_(shares|donors){_PICTURE}",
        "figures/more_groups": rf"({_STEM}|interaction)_\d+{_PICTURE_OR_SVG}",
        "figures/lineages": rf"(tree_{_STEM}|groups){_PICTURE_OR_SVG}",
    },
    "draw_umap": {"steps": r"draw_umap\.done", "figures/umap": f"umap{_PICTURE}"},
    "write_report": {".": r"report\.html|(summary|results|methods)\.txt", "tables": r"supplement\.xlsx"},
    "plan": {"plan": rf"plan\.csv|plan{_PICTURE_OR_SVG}"},
    "summarise_simulation": {
        "simulation": r"report\.html",
        "simulation/tables": (
            r"(coverage|estimates|quantiles|overview|disagreements)\.csv|table_[A-Z0-9.]+\.(csv|tex)"
        ),
        "simulation/figures": f"(coverage|bias|rates|quantiles){_PICTURE}",
    },
}
RULES_UP_TO_FITS = ("read_cells", "select_cohort", "code_covariates", "subsample_cells", "fit_models")
# The rules of each analysis that a config may do without.
OPTIONAL_RULES = {
    "states": ("draw_neighbourhoods", "fit_neighbourhoods"),
    "genes": ("report_genes", "gather_genes", "sum_genes"),
}
RULES = [writer for writer in WRITTEN_BY if writer != "plan"]

# The writers whose files are out of date once a rule's own result has changed. The steps before the study is
# prepared have no entry, so that a run that is refused for its data leaves the earlier results alone.
_USERS_OF_FITS = (
    "write_report",
    "plan",
    "write_tables",
    "draw_figures",
    "draw_neighbourhoods",
    "report_genes",
)
DOWNSTREAM_WRITERS = {
    "subsample_cells": (*_USERS_OF_FITS, "draw_umap", "refit_seeds", "fit_neighbourhoods", "fit_models")
    + OPTIONAL_RULES["genes"],
    "sum_genes": ("write_report", "report_genes", "gather_genes"),
    "gather_genes": ("write_report", "report_genes"),
    "fit_models": _USERS_OF_FITS,
}

LOGS: NamePatterns = {
    "logs": _any_of(*RULES, "mark_stale") + r"\.log",
    "logs/fit_piece": r"\d+_of_\d+\.log",
    "logs/fit_genes": r"\d+_of_\d+\.log",
    "logs/folder/figures": r"(outcomes|more_groups|lineages|umap|neighbourhoods|genes)\.log",
    "logs/folder/simulation": r"(tables|figures)\.log",
    "logs/simulation": r"(batch_\d+|summary)\.log",
}
RECORD_FILES: NamePatterns = {RECORDS: _any_of(*WRITTEN_BY) + r"\.json"}
# The files that guard a run, and the marks that make a rule run again. Each is empty, or holds a random id.
FLAGS: NamePatterns = {".": r"\.jobs", RECORDS: rf"unfinished|{_any_of(*RULES)}\.mark"}
ALL_NAMES = (*WRITTEN_BY.values(), LOGS, RECORD_FILES, FLAGS)


def log_path(results: Path, rule: str) -> Path:
    """The path of a rule's log."""
    return results / "logs" / ("simulation/summary.log" if rule == "summarise_simulation" else f"{rule}.log")


def mark_path(results: Path, rule: str) -> Path:
    """The path of the input that is renewed to make a rule run again."""
    return results / RECORDS / f"{rule}.mark"


def matches(path: Path, names: NamePatterns) -> bool:
    """Whether a path has one of these names."""
    pattern = names.get(path.parent.as_posix())
    return bool(pattern and re.fullmatch(pattern, path.name))


def existing_paths(results: Path, names: NamePatterns) -> Iterator[str]:
    """The paths with one of these names at which there is a file, a folder or anything else."""
    for folder, pattern in names.items():
        if not (results / folder).is_dir():
            continue
        for path in sorted((results / folder).iterdir()):
            lower_case = path.with_name(path.name.lower())
            if re.fullmatch(pattern, path.name):
                yield Path(folder, path.name).as_posix()
            # Where the file system ignores case, `Methods.txt` stands in the way of `methods.txt`.
            elif re.fullmatch(pattern, lower_case.name) and lower_case.exists():
                yield Path(folder, lower_case.name).as_posix()


def private_folders(writer: str) -> list[str]:
    """The writer's folders that no other writer uses. A subfolder comes before its parent."""
    shared = {".", "steps", "tables", "figures", "simulation"}
    return sorted(set(WRITTEN_BY[writer]) - shared, reverse=True)
