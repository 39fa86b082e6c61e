"""Simulates the data of a setting, as in section 4.1 of the paper."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.families import family_named
from glmmcore.formula.design import Design
from glmmcore.formula.random import Effect, RandomTerm
from glmmcore.simulation.settings import MIXTURE_MIN_VARIANCE, MIXTURE_SECOND_MEAN, TERMS, Setting


def draw_effects(random: np.random.Generator, kind: str, variance: float, count: int) -> np.ndarray:
    """`count` random effects, with mean 0 and the given variance.

    `kind` is "normal", "mixture" (of two normals), "t5" (Student's t with 5 df) or "exponential" (centred).
    """
    if kind == "mixture":
        is_first_component = random.random(count) < 0.3
        normal = random.standard_normal(count)
        first_component = 0.5 + math.sqrt(0.5) * normal
        second_component = MIXTURE_SECOND_MEAN + math.sqrt((variance - MIXTURE_MIN_VARIANCE) / 0.7) * normal
        return np.where(is_first_component, first_component, second_component)
    if kind == "t5":
        return random.standard_t(5, count) * math.sqrt(variance * 3 / 5)
    if kind == "exponential":
        return (random.standard_exponential(count) - 1) * math.sqrt(variance)
    return random.standard_normal(count) * math.sqrt(variance)


class Simulator:
    """Simulates one setting. Cluster sizes are fixed, and each replicate has new covariates and effects."""

    def __init__(self, setting: Setting, seed: int) -> None:
        self.setting = setting
        self.seed = seed
        random = np.random.default_rng([seed, setting.key])
        # A cluster has m_L rows, and a Poisson number more.
        mean_extra_rows = (setting.m_L + math.sqrt(setting.m_L)) * np.ones(setting.g)
        if setting.size_spread:  # by a factor with mean 1
            mean_extra_rows *= random.lognormal(-(setting.size_spread**2) / 2, setting.size_spread, setting.g)
        self.sizes = setting.m_L + random.poisson(mean_extra_rows)
        cluster_of_row = np.repeat(np.arange(setting.g), self.sizes)
        self.term = RandomTerm("cluster", ("cluster",), cluster_of_row, pd.RangeIndex(setting.g))

    def design(self, replicate: int) -> Design:
        """The data of one replicate, ready to fit. They depend only on the seed, setting and number."""
        setting = self.setting
        sizes = self.sizes
        rows = self.term.codes.size
        family = family_named(setting.family, setting.link)
        random = np.random.default_rng([self.seed, setting.key, replicate + 1])

        between, within = self._draw_covariates(random)
        intercept, between_coefficient, within_coefficient = setting.coefficients
        effects = draw_effects(random, setting.effects, setting.variance, setting.g)
        cluster_predictor = intercept + between_coefficient * between + effects
        predictor = np.repeat(cluster_predictor, sizes) + within_coefficient * within
        terms = [self.term]
        if setting.slope_variance:
            slopes = draw_effects(random, setting.effects, 1.0, setting.g) * math.sqrt(setting.slope_variance)
            predictor += np.repeat(slopes, sizes) * within
            terms[0] = replace(self.term, effects=(*self.term.effects, Effect("within", values=within)))
        if setting.batches:
            batch_of_row = random.permutation(np.arange(rows) % setting.batches)
            batch_effects = random.normal(0, math.sqrt(setting.batch_variance), setting.batches)
            predictor += batch_effects[batch_of_row]
            terms.append(RandomTerm("batch", ("batch",), batch_of_row, pd.RangeIndex(setting.batches)))

        response = family.draw(random, family.link.mean(predictor), setting.trials, setting.dispersion)
        trials = np.full(rows, float(setting.trials)) if setting.trials > 1 else None
        columns = (np.broadcast_to(1.0, rows), np.repeat(between, sizes), within)
        return Design(family, TERMS, columns, response, tuple(terms), trials)

    def _draw_covariates(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The between covariate of each cluster, and the within covariate of each row.

        The paper draws one covariate, with mean 4, a variance of 2 between clusters and of 4 inside them.
        These are its mean in each cluster, and each row's difference from that mean. With a `group_share`,
        the between covariate is instead 1 in that share of the clusters, and 0 in the rest.
        """
        setting = self.setting
        sizes = self.sizes
        noise = 2 * random.standard_normal(self.term.codes.size)
        noise_means = np.add.reduceat(noise, np.cumsum(sizes) - sizes) / sizes
        within = noise - np.repeat(noise_means, sizes)
        between = 4 + math.sqrt(2) * random.standard_normal(setting.g) + noise_means
        if setting.group_share:
            between = (np.arange(setting.g) < round(setting.group_share * setting.g)).astype(float)
        return between, within
