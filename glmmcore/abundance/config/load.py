"""Loading a config from its files and from the command line's overrides."""

from collections.abc import Iterable

from glmmcore.abundance.config.check import check_config
from glmmcore.abundance.config.columns import Config
from glmmcore.abundance.config.text import read_file, read_override
from glmmcore.errors import ConfigError
from glmmcore.files import StrPath


def load_config(paths: Iterable[StrPath], overrides: Iterable[str] = ()) -> Config:
    """Read and check a config, keeping labels such as `no` and `1.10` as they were typed.

    Parameters
    ----------
    paths
        YAML files. A later one overrides an earlier one. If a later file or an override replaces
        `covariates`, and the config is then faulty with the earlier `question`, that `question` is dropped.
    overrides
        Arguments of the form ``key=value``, as after Snakemake's ``--config``.

    Returns
    -------
    dict
        The config with its defaults. A fault raises `ConfigError`.

    Examples
    --------
    >>> from glmmcore.abundance.config import load_config
    >>> from glmmcore.files import PIPELINE
    >>> load_config([PIPELINE / "config.yaml"], ["output=trial"])["output"]
    'trial'
    """
    layers = [read_file(path) for path in paths] + [read_override(override) for override in overrides]
    merged: Config = {}
    is_question_outdated = False  # whether `covariates` has been replaced since `question` was set
    for layer in layers:
        merged = _merge(merged, layer)
        if "question" in layer:
            is_question_outdated = False
        elif "covariates" in layer:
            is_question_outdated = True
    try:
        return check_config(merged)
    except ConfigError:
        if not is_question_outdated:
            raise
        return check_config(merged | {"question": None})  # the question may name covariates that are gone


def _merge(base: Config, layer: Config) -> Config:
    """The `base` with the `layer` laid over it. Mappings are merged key by key, and all else is replaced."""
    merged = dict(base)
    for key, value in layer.items():
        are_both_mappings = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if are_both_mappings else value
    return merged
