"""The part of the config that each step depends on.

A step is given this part and no more, and its rule has it as a parameter. So a changed key
reruns exactly the steps that can see it. The one exception is the covariates' labels, colours and order,
which a step can see though its rule does not: see `without_presentation`.
"""

from glmmcore.abundance.config.columns import Config, covariate_columns, donor_columns, sample_columns

# With at least this many outcomes, fitting them in several processes is worth the cost of starting those
# processes. A rule of thumb.
MANY_OUTCOMES = 4


def may_have_many_outcomes(config: Config) -> bool:
    """Whether the fits could be worth several processes, as far as the config alone can tell."""
    outcomes = config["outcomes"]
    has_one_for_every_label = any("labels" not in outcome for outcome in outcomes)
    return has_one_for_every_label or bool(config["lineages"]) or len(outcomes) >= MANY_OUTCOMES


def for_labelling(config: Config) -> Config:
    """The settings for labelling cells by their marker genes."""
    return _select(config, "input", "markers")


def for_reading(config: Config) -> Config:
    """The settings for reading the input, with `columns` listing all that later steps will need."""
    other_columns = {
        *covariate_columns(config),
        *_among_columns(config),
        *config["batch"],
        *config["lineages"],
        *(rule["column"] for rule in config["filters"]),
    }
    columns = [*donor_columns(config), *sample_columns(config), config["cell_type"], *sorted(other_columns)]
    roles = ("donor", "sample", "cell_type", "count", "cell_types", "name_pattern")
    settings = _select(config, "input", *roles, "donor_table", "markers")
    settings["columns"] = list(dict.fromkeys(columns))
    if "genes" in config:
        settings["may_be_sums"] = True  # a row of the input may be a pseudobulk sample, and not one cell
    return settings


def for_cohort(config: Config) -> Config:
    """The settings for deciding which cells and donors are kept, and for checking the design."""
    settings = _select(config, "missing", "filters", "min_cells", "batch", "parents", "lineages")
    settings["covariates"] = sorted(covariate_columns(config))
    settings["amongs"] = _among_columns(config)
    # Whether any outcome is a share of all the types added up.
    settings["adds_all_types"] = any(
        "among" not in outcome and "reference" not in outcome for outcome in config["outcomes"]
    )
    return settings


def for_covariates(config: Config) -> Config:
    """The settings for coding the covariates.

    `max_cells` is None unless a covariate is standardised over cells, since subsampling affects no other.
    """
    is_any_over_cells = any(covariate.get("over") == "cells" for covariate in config["covariates"])
    max_cells = config.get("subsample", {}).get("max_cells") if is_any_over_cells else None
    return _select(config, "covariates", "question", "by") | {"max_cells": max_cells}


def for_subsample(config: Config) -> Config:
    """The settings for drawing a subsample of the cells."""
    return _select(config.get("subsample", {}), "max_cells", "seed")


def for_fits(config: Config) -> Config:
    """The settings for fitting and testing the outcomes."""
    keys = ("outcomes", "interactions", "contrasts", "errors", "slopes", "fdr", "leave_one_out")
    return _select(config, *keys)


def for_neighbourhoods(config: Config) -> Config:
    """The settings for testing neighbourhoods, or an empty mapping if the config does not ask for them.

    The settings are most of the config, since that step prepares the study again to follow each cell through
    it.
    """
    if "neighbourhoods" not in config:
        return {}
    return _for_preparing_again(config, "outcomes", "genes")


def for_sums(config: Config) -> Config:
    """The settings for the genes' pseudobulk sums, or an empty mapping if the config has no `genes`.

    That step prepares the study again. The keys of the model are left out, since they do not change the sums.
    """
    if "genes" not in config:
        return {}
    model_keys = ("interactions", "contrasts", "errors", "slopes", "fdr")
    return _for_preparing_again(config, "neighbourhoods", *model_keys)


def _for_preparing_again(config: Config, *also_unused: str) -> Config:
    """The settings for a step that prepares the study again: the config, less the keys that it never reads.

    `also_unused` names more keys to leave out. `outcomes` is reset to its default, of one for every label.
    """
    unused = {"output", "names", "figures", "simulation", "leave_one_out", *also_unused}
    settings = {key: value for key, value in config.items() if key not in unused}
    return settings | {"outcomes": [{}]}


def for_genes(config: Config) -> Config:
    """The settings for testing the genes, or an empty mapping if the config has no `genes`."""
    if "genes" not in config:
        return {}
    return _select(config, "genes", "interactions", "contrasts", "errors", "slopes")


def without_presentation(settings: Config) -> Config:
    """A step's settings as its rule has them: without the keys that usually only change the presentation.

    Every covariate loses its `label`, and a categorical one also its `colours`, `order` and `type`. Those
    three can still change the model: `order` can set the reference level or the direction of pairs, and
    either `order` or `colours` makes a column categorical. Only the data can say whether they do, so
    `runner/steps.py` codes the covariates again to see.
    """
    if "question" not in settings:  # the step does not code the covariates
        return settings
    covariates = []
    for covariate in settings["covariates"]:
        is_categorical = covariate.get("type") == "categorical"
        dropped = ("label", "colours", "order", "type") if is_categorical else ("label",)
        covariates.append({key: value for key, value in covariate.items() if key not in dropped})
    return settings | {"covariates": covariates}


def for_tables(config: Config) -> Config:
    """The settings for writing the tables: names, labels and the order of groups."""
    return _select_if_set(config, "names") | _select_of_covariates(config, "label", "order")


def for_figures(config: Config) -> Config:
    """The settings for drawing the figures."""
    covariates = _select_of_covariates(config, "label", "order", "colours")
    return _select_if_set(config, "names", "figures") | covariates


def for_umap(config: Config) -> Config:
    """The settings for drawing the UMAP."""
    width = config.get("figures", {}).get("width", "single")
    return _select_if_set(config, "names") | {"figures": {"width": width}}


def for_seed_refits(config: Config) -> Config:
    """The settings for refitting on other subsamples, to show how much the estimates depend on the seed."""
    draws = _select(config.get("subsample", {}), "max_cells", "seed", "repeats")
    return _select(config, "outcomes", "interactions", "slopes") | draws


def _select(config: Config, *keys: str) -> Config:
    """These keys of the config, with None for any that it lacks."""
    return {key: config.get(key) for key in keys}


def _select_if_set(config: Config, *keys: str) -> Config:
    """These keys of the config, leaving out any that it lacks."""
    return {key: config[key] for key in keys if key in config}


def _select_of_covariates(config: Config, *keys: str) -> Config:
    """A mapping with the one key `covariates`, in which each covariate keeps only `column` and these keys."""
    return {"covariates": [_select_if_set(covariate, "column", *keys) for covariate in config["covariates"]]}


def _among_columns(config: Config) -> list[str]:
    """The columns that say which cells an outcome is a share of."""
    columns: set[str] = set()
    for outcome in config["outcomes"]:
        if isinstance(outcome.get("among"), dict):
            columns.update(outcome["among"])
    return sorted(columns)
