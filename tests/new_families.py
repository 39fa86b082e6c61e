"""Families made by the recipe in docs/architecture.md. Every check of a family runs on them too."""

from scipy import special

from glmmcore.families import Family, Gamma, family_named
from glmmcore.families.links import Log


class Geometric(Family):
    name, link = "geometric", Log()

    def unit_density(self, y, trials, eta):
        odds = special.expit(eta)
        return y * eta + (y + 1) * special.log_expit(-eta), y - (y + 1) * odds, (y + 1) * odds * (1 - odds)

    def variance(self, mean):
        return mean * (1 + mean)

    def draw(self, random, mean, trials, dispersion):
        return random.geometric(1 / (1 + mean)) - 1.0

    def tails(self, response, trials, mean, dispersion):
        ratio = mean / (1 + mean)
        return 1 - ratio**response, ratio ** (response + 1)


class PlainGamma(Gamma):
    """A family with a dispersion, and no kernel."""

    name = "plain-gamma"


NEW_FAMILIES = {family.name: family for family in (Geometric(), PlainGamma())}
NEW_FAMILIES |= {link: family_named("binomial", link) for link in ("probit", "cloglog")}  # as short names
