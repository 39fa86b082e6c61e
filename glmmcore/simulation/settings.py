"""The settings of a study, and their division into jobs. The Snakefile imports it, so it is light."""

import functools
import hashlib
import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, NamedTuple

from glmmcore.errors import ConfigError, GLMMError
from glmmcore.families import FAMILIES, family_named
from glmmcore.version import __version__

JOB_SECONDS = 30  # long beside a second of start-up, short enough to lose little when interrupted
MOST_ROWS, MOST_REPLICATES = 10**7, 10**7  # in one data set; in the whole study
TERMS = ("intercept", "between", "within")
PAPER_COEFFICIENTS = {"poisson": (-1.5, 0.3, 0.5), "binomial": (1.0, 0.2, 0.2), "gamma": (0.5, 0.03, 0.05)}
SECOND_MEAN = -0.3 * 0.5 / 0.7
MIXTURE_FLOOR = 0.3 * (0.5 + 0.5**2) + 0.7 * SECOND_MEAN**2  # its variance, less the second component's part


@dataclass(frozen=True)
class Setting:
    family: str
    coefficients: tuple[float, ...]
    trials: int
    group_share: float  # above 0, the between covariate marks this share of clusters
    size_spread: float  # above 0, the standard deviation of the log of the rows beyond m_L
    effects: str
    variance: float
    dispersion: float
    g: int
    m_L: int
    link: str | None = None
    slope_variance: float = 0.0  # above 0, each cluster has its own within coefficient
    batches: int = 0  # each row is in one of these, by lot
    batch_variance: float = 0.0

    @property
    def truth(self) -> dict[str, float]:
        """In the order of a fit's table."""
        optional = {"slope_variance": self.slope_variance, "batch_variance": self.batch_variance}
        truth = dict(zip(TERMS, self.coefficients, strict=True)) | {"variance": self.variance}
        truth |= {name: value for name, value in optional.items() if value}
        truth |= {"correlation": 0.0} if self.slope_variance else {}
        return truth | ({"dispersion": self.dispersion} if FAMILIES[self.family].has_dispersion else {})

    @property
    def has_papers_errors(self) -> bool:
        return not (self.slope_variance or self.batches or FAMILIES[self.family].limit)

    @property
    def seconds(self) -> float:
        """A replicate, roughly."""
        if self.has_papers_errors and not self.link:
            return 3e-3 + 4e-7 * self.rows
        return 0.1 + (3e-4 if self.slope_variance else 1e-4) * self.rows

    @property
    def rows(self) -> float:
        """Expected."""
        return self.g * (2 * self.m_L + math.sqrt(self.m_L))

    @functools.cached_property
    def key(self) -> int:
        """Seeds follow what a setting is, not its position in a grid."""
        values = [(each, getattr(self, each.name)) for each in fields(self)]
        own = tuple(
            value if each.default is MISSING else (each.name, value)
            for each, value in values
            if value != each.default
        )
        return int.from_bytes(hashlib.sha256(repr(own).encode()).digest()[:8])


def _settings_of(model: Mapping[str, Any], study: Mapping[str, Any]) -> list[Setting]:
    family = model["family"]
    coefficients = tuple(map(float, model.get("coefficients") or PAPER_COEFFICIENTS.get(family, ())))
    if not coefficients:
        raise ConfigError(f"simulation.models: give the {family} model its three coefficients.")
    has = FAMILIES[family]
    for key, applies in {"dispersion": has.has_dispersion, "trials": has.has_trials}.items():
        if model.get(key) and not applies:
            raise ConfigError(f"simulation.models: the {family} family has no {key}. Remove that key.")
    try:
        link = family_named(family, model.get("link")).link.name
    except GLMMError as error:
        raise ConfigError(f"simulation.models: {error}") from None
    if bool(model.get("batches")) != bool(model.get("batch_variance")):
        raise ConfigError("simulation.models: give both `batches` and `batch_variance`, or neither.")
    if (
        has.limit
        and has.has_trials
        and not ((model.get("trials") or 1) > 1 > max(model.get("dispersion") or [1]))
    ):
        raise ConfigError(
            f"simulation.models: give the {family} model 2 or more `trials`, and a `dispersion` below 1."
        )
    extras: dict[str, Any] = {
        "link": None if link == has.link.name else link,
        "slope_variance": float(model.get("slope_variance") or 0),
        "batches": int(model.get("batches") or 0),
        "batch_variance": float(model.get("batch_variance") or 0),
    }
    variances, dispersions = map(float, model["variance"]), map(float, model.get("dispersion") or [1])
    shape = (
        int(model.get("trials") or 1),
        float(model.get("group_share") or 0),
        float(model.get("size_spread") or 0),
    )
    grid = itertools.product(study["effects"], variances, dispersions, study["g"], study["m_L"])
    return [Setting(family, coefficients, *shape, *values, **extras) for values in grid]


def settings(study: Mapping[str, Any]) -> list[Setting]:
    """The grid that the config's `simulation` section describes."""
    grid = list(dict.fromkeys(setting for model in study["models"] for setting in _settings_of(model, study)))
    for setting in grid:
        if setting.effects == "mixture" and setting.variance <= MIXTURE_FLOOR:
            raise ConfigError(
                f"simulation.models: mixture effects need a variance above {MIXTURE_FLOOR:.3f}, not "
                f"{setting.variance:g}."
            )
        if setting.group_share and not 0 < round(setting.group_share * setting.g) < setting.g:
            raise ConfigError(
                f"simulation.models: group_share {setting.group_share:g} leaves a group empty at g = "
                f"{setting.g}."
            )
        if setting.rows > MOST_ROWS:
            raise ConfigError(
                f"simulation: g = {setting.g} with m_L = {setting.m_L} is over the limit of {MOST_ROWS:,} "
                "rows."
            )
    if len(grid) * study["replicates"] > MOST_REPLICATES:
        raise ConfigError(
            f"simulation: settings times replicates is over the limit of {MOST_REPLICATES:,}. Split the "
            "study."
        )
    return grid


def fingerprint(study: Mapping[str, Any]) -> str:
    """Names the folder of replicates, so that a resumed run never mixes in another study's."""
    return hashlib.sha256(json.dumps([study, __version__], sort_keys=True).encode()).hexdigest()[:12]


class Piece(NamedTuple):
    setting: int  # its position in the grid
    first: int  # replicate
    end: int


def batches(study: Mapping[str, Any]) -> list[list[Piece]]:
    """Runs of replicates of about equal cost, one list a job. The cores play no part."""
    costs = [setting.seconds for setting in settings(study)]
    replicates = study["replicates"]
    total = sum(costs) * replicates
    count = 2 * math.ceil(total / JOB_SECONDS / 2) if total > JOB_SECONDS / 2 else 1
    jobs: list[list[Piece]] = [[] for _ in range(count)]
    spent = 0.0
    for index, cost in enumerate(costs):
        first = 0
        while first < replicates:
            job = min(int(spent / total * count), count - 1)
            end = min(replicates, first + max(1, math.ceil(((job + 1) * total / count - spent) / cost)))
            jobs[job].append(Piece(index, first, end))
            first, spent = end, spent + (end - first) * cost
    return [pieces for pieces in jobs if pieces]
