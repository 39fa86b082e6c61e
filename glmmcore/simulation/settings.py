"""The settings of a simulation study, and their division into jobs.

The Snakefile imports this module, so it imports no code that fits a model.
"""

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
# Round limits.
MAX_ROWS = 10**7  # in one data set
MAX_REPLICATES = 10**7  # in the whole study

# A "between" covariate is constant in each cluster, and a "within" covariate varies inside it.
TERMS = ("intercept", "between", "within")
PAPER_COEFFICIENTS = {"poisson": (-1.5, 0.3, 0.5), "binomial": (1.0, 0.2, 0.2), "gamma": (0.5, 0.03, 0.05)}

# The paper's mixture of effects draws 30% from a normal with mean 0.5 and variance 0.5. The other 70% come
# from a normal whose mean makes the whole mean 0, and whose variance makes up the rest of the setting's.
MIXTURE_SECOND_MEAN = -0.3 * 0.5 / 0.7
MIXTURE_MIN_VARIANCE = 0.3 * (0.5 + 0.5**2) + 0.7 * MIXTURE_SECOND_MEAN**2  # if the second normal had none


@dataclass(frozen=True)
class Setting:
    """One model and one size of data. The fields' order, and the optional ones' names, enter `key`."""

    family: str
    coefficients: tuple[float, ...]  # of TERMS
    trials: int
    group_share: float  # above 0, the between covariate is 1 in this share of clusters, and 0 in the rest
    size_spread: float  # the standard deviation, over clusters, of the log of the expected rows beyond m_L
    effects: str  # the distribution of the random effects
    variance: float  # of the random intercepts
    dispersion: float
    g: int  # the number of clusters
    m_L: int  # the least number of rows in a cluster
    link: str | None = None  # None for the family's usual one
    slope_variance: float = 0.0  # above 0, each cluster has its own within coefficient
    batches: int = 0  # above 0, each row is put in one of so many batches, at random
    batch_variance: float = 0.0

    @property
    def truth(self) -> dict[str, float]:
        """The true value of each parameter, in the order of a fit's table."""
        truth = dict(zip(TERMS, self.coefficients, strict=True))
        truth["variance"] = self.variance
        if self.slope_variance:
            truth["slope_variance"] = self.slope_variance
        if self.batch_variance:
            truth["batch_variance"] = self.batch_variance
        if self.slope_variance:
            truth["correlation"] = 0.0
        if FAMILIES[self.family].has_dispersion:
            truth["dispersion"] = self.dispersion
        return truth

    @property
    def has_paper_standard_errors(self) -> bool:
        """Whether the paper's standard errors apply: to one random intercept, and no overdispersed family."""
        return not (self.slope_variance or self.batches or FAMILIES[self.family].limit)

    @property
    def seconds(self) -> float:
        """A rough time for one replicate. It only decides how the study is divided into jobs."""
        if self.has_paper_standard_errors and not self.link:
            return 3e-3 + 4e-7 * self.expected_rows
        seconds_per_row = 3e-4 if self.slope_variance else 1e-4
        return 0.1 + seconds_per_row * self.expected_rows

    @property
    def expected_rows(self) -> float:
        return self.g * (2 * self.m_L + math.sqrt(self.m_L))

    @functools.cached_property
    def key(self) -> int:
        """A hash that seeds the setting's data, so that they do not depend on its position in a grid.

        An optional field at its default is left out, so that adding such a field changes no earlier seed.
        """
        values = []
        for field in fields(self):
            value = getattr(self, field.name)
            if field.default is MISSING:
                values.append(value)
            elif value != field.default:
                values.append((field.name, value))
        return int.from_bytes(hashlib.sha256(repr(tuple(values)).encode()).digest()[:8])


def settings(study: Mapping[str, Any]) -> list[Setting]:
    """The distinct settings that the config's `simulation` section describes, once checked."""
    with_repeats = [setting for model in study["models"] for setting in _settings_of(model, study)]
    grid = list(dict.fromkeys(with_repeats))
    for setting in grid:
        _check_setting(setting)
    if len(grid) * study["replicates"] > MAX_REPLICATES:
        raise ConfigError(
            f"simulation: settings times replicates is over the limit of {MAX_REPLICATES:,}. Split the study."
        )
    return grid


def _settings_of(model: Mapping[str, Any], study: Mapping[str, Any]) -> list[Setting]:
    """One entry of `models`, with each of its variances and dispersions and the study's effects and sizes."""
    family = model["family"]
    coefficients = tuple(map(float, model.get("coefficients") or PAPER_COEFFICIENTS.get(family, ())))
    if not coefficients:
        raise ConfigError(f"simulation.models: give the {family} model its three coefficients.")
    _check_model(model)
    link = family_named(family, model.get("link")).link.name

    dispersions = model.get("dispersion") or [1]
    grid = itertools.product(study["effects"], model["variance"], dispersions, study["g"], study["m_L"])
    return [
        Setting(
            family=family,
            coefficients=coefficients,
            trials=int(model.get("trials") or 1),
            group_share=float(model.get("group_share") or 0),
            size_spread=float(model.get("size_spread") or 0),
            effects=effects,
            variance=float(variance),
            dispersion=float(dispersion),
            g=g,
            m_L=m_L,
            link=None if link == FAMILIES[family].link.name else link,
            slope_variance=float(model.get("slope_variance") or 0),
            batches=int(model.get("batches") or 0),
            batch_variance=float(model.get("batch_variance") or 0),
        )
        for effects, variance, dispersion, g, m_L in grid
    ]


def _check_model(model: Mapping[str, Any]) -> None:
    """Refuse an entry of `models` whose keys do not suit its family, or each other."""
    name = model["family"]
    family = FAMILIES[name]
    for key, applies in {"dispersion": family.has_dispersion, "trials": family.has_trials}.items():
        if model.get(key) and not applies:
            raise ConfigError(f"simulation.models: the {name} family has no {key}. Remove that key.")
    try:
        family_named(name, model.get("link"))
    except GLMMError as error:
        raise ConfigError(f"simulation.models: {error}") from None
    if bool(model.get("batches")) != bool(model.get("batch_variance")):
        raise ConfigError("simulation.models: give both `batches` and `batch_variance`, or neither.")

    is_beta_binomial = family.limit and family.has_trials
    trials = model.get("trials") or 1
    largest_dispersion = max(model.get("dispersion") or [1])
    if is_beta_binomial and not (trials > 1 and largest_dispersion < 1):
        raise ConfigError(
            f"simulation.models: give the {name} model 2 or more `trials`, and a `dispersion` below 1."
        )


def _check_setting(setting: Setting) -> None:
    """Refuse a setting whose data cannot be simulated."""
    if setting.effects == "mixture" and setting.variance <= MIXTURE_MIN_VARIANCE:
        raise ConfigError(
            f"simulation.models: mixture effects need a variance above {MIXTURE_MIN_VARIANCE:.3f}, not "
            f"{setting.variance:g}."
        )
    if setting.group_share and not 0 < round(setting.group_share * setting.g) < setting.g:
        raise ConfigError(
            f"simulation.models: group_share {setting.group_share:g} leaves a group empty at g = {setting.g}."
        )
    if setting.expected_rows > MAX_ROWS:
        raise ConfigError(
            f"simulation: g = {setting.g} with m_L = {setting.m_L} is over the limit of {MAX_ROWS:,} rows."
        )


def fingerprint(study: Mapping[str, Any]) -> str:
    """A hash that names the folder of replicates, so that a resumed run never mixes in another study's."""
    return hashlib.sha256(json.dumps([study, __version__], sort_keys=True).encode()).hexdigest()[:12]


class Piece(NamedTuple):
    """The replicates `range(first, end)` of one setting."""

    setting: int  # its position in the grid
    first: int
    end: int


def batches(study: Mapping[str, Any]) -> list[list[Piece]]:
    """Each job's pieces, cut so that all jobs take about as long. The number of cores plays no part."""
    seconds_by_setting = [setting.seconds for setting in settings(study)]
    replicates = study["replicates"]
    total_seconds = sum(seconds_by_setting) * replicates
    # One job for a very short study, and else an even number.
    job_count = 2 * math.ceil(total_seconds / JOB_SECONDS / 2) if total_seconds > JOB_SECONDS / 2 else 1

    # Lay all replicates end to end in time, and cut that line into equal parts.
    jobs: list[list[Piece]] = [[] for _ in range(job_count)]
    elapsed = 0.0
    for position, seconds in enumerate(seconds_by_setting):
        first = 0
        while first < replicates:
            job = min(int(elapsed / total_seconds * job_count), job_count - 1)
            seconds_left = (job + 1) * total_seconds / job_count - elapsed
            end = min(replicates, first + max(1, math.ceil(seconds_left / seconds)))
            jobs[job].append(Piece(position, first, end))
            elapsed += (end - first) * seconds
            first = end
    return [pieces for pieces in jobs if pieces]
