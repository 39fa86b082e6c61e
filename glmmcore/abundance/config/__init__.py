"""The config: read as typed, checked against the schema, and completed with its defaults."""

from glmmcore.abundance.config.check import Config, check_config, load_config

__all__ = ["Config", "check_config", "load_config"]
