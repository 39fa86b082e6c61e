"""The config: read as typed, checked against the schema, and completed with its defaults."""

from glmmcore.abundance.config.check import check_config
from glmmcore.abundance.config.columns import Config
from glmmcore.abundance.config.load import load_config

__all__ = ["Config", "check_config", "load_config"]
