"""The data simulated in a setting (section 4.1 of the paper)."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.families import family_named
from glmmcore.formula.design import Design
from glmmcore.formula.random import Effect, RandomTerm
from glmmcore.simulation.settings import MIXTURE_FLOOR, SECOND_MEAN, TERMS, Setting


def draw_effects(random: np.random.Generator, kind: str, variance: float, count: int) -> np.ndarray:
    """With mean 0 and the given variance."""
    if kind == "mixture":
        is_first, normal = random.random(count) < 0.3, random.standard_normal(count)
        second = SECOND_MEAN + math.sqrt((variance - MIXTURE_FLOOR) / 0.7) * normal
        return np.where(is_first, 0.5 + math.sqrt(0.5) * normal, second)
    if kind == "t5":
        return random.standard_t(5, count) * math.sqrt(variance * 3 / 5)
    if kind == "exponential":
        return (random.standard_exponential(count) - 1) * math.sqrt(variance)
    return random.standard_normal(count) * math.sqrt(variance)


class Simulator:
    """Cluster sizes are fixed in a setting; covariates and effects are drawn afresh in each replicate."""

    def __init__(self, setting: Setting, seed: int) -> None:
        self.setting, self.seed = setting, seed
        random, g, spread = np.random.default_rng([seed, setting.key]), setting.g, setting.size_spread
        beyond = (setting.m_L + math.sqrt(setting.m_L)) * np.ones(g)
        if spread:
            beyond *= random.lognormal(-(spread**2) / 2, spread, g)
        self.sizes = setting.m_L + random.poisson(beyond)
        self.term = RandomTerm("cluster", ("cluster",), np.repeat(np.arange(g), self.sizes), pd.RangeIndex(g))

    def design(self, replicate: int) -> Design:
        setting, sizes, family = (
            self.setting,
            self.sizes,
            family_named(self.setting.family, self.setting.link),
        )
        random = np.random.default_rng([self.seed, setting.key, replicate + 1])
        rows = self.term.codes.size
        noise = 2 * random.standard_normal(rows)
        means = np.add.reduceat(noise, np.cumsum(sizes) - sizes) / sizes
        within = noise - np.repeat(means, sizes)
        between = 4 + math.sqrt(2) * random.standard_normal(setting.g) + means
        if setting.group_share:
            between = (np.arange(setting.g) < round(setting.group_share * setting.g)).astype(float)
        intercept, slope, within_slope = setting.coefficients
        effects = draw_effects(random, setting.effects, setting.variance, setting.g)
        eta = np.repeat(intercept + slope * between + effects, sizes) + within_slope * within
        terms = [self.term]
        if setting.slope_variance:
            slopes = draw_effects(random, setting.effects, 1.0, setting.g) * math.sqrt(setting.slope_variance)
            eta += np.repeat(slopes, sizes) * within
            terms[0] = replace(self.term, effects=(*self.term.effects, Effect("within", values=within)))
        if setting.batches:
            batches = random.permutation(np.arange(rows) % setting.batches)
            eta += random.normal(0, math.sqrt(setting.batch_variance), setting.batches)[batches]
            terms.append(RandomTerm("batch", ("batch",), batches, pd.RangeIndex(setting.batches)))
        response = family.draw(random, family.link.mean(eta), setting.trials, setting.dispersion)
        trials = np.full(rows, float(setting.trials)) if setting.trials > 1 else None
        columns = (np.broadcast_to(1.0, rows), np.repeat(between, sizes), within)
        return Design(family, TERMS, columns, response, tuple(terms), trials)
