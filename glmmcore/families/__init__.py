"""The distributions of a response, one to a file, and their links.

Other code asks a `Family` for what it needs, and never branches on its name.
"""

from glmmcore.errors import GLMMError, closest_names
from glmmcore.families.base import Family
from glmmcore.families.beta_binomial import BetaBinomial
from glmmcore.families.binomial import Binomial, LinkedBinomial
from glmmcore.families.gamma import Gamma
from glmmcore.families.gaussian import Gaussian
from glmmcore.families.links import Cloglog, Probit
from glmmcore.families.negative_binomial import NegativeBinomial
from glmmcore.families.poisson import Poisson

_BINOMIAL = Binomial()
_POISSON = Poisson()
FAMILIES: dict[str, Family] = {  # each with its default link
    family.name: family
    for family in (
        _BINOMIAL,
        _POISSON,
        Gamma(),
        Gaussian(),
        NegativeBinomial(_POISSON),
        BetaBinomial(_BINOMIAL),
    )
}
_WITH_OTHER_LINKS = (LinkedBinomial(Probit()), LinkedBinomial(Cloglog()))


def family_named(name: str, link: str | None = None) -> Family:
    """The family of this name, with this link or else its default. Letter case does not matter."""
    if str(name).lower() not in FAMILIES:
        known = closest_names(name, FAMILIES, len(FAMILIES))
        raise GLMMError(f"family={name!r} is not one that glmmcore fits: use {known}.")
    default = FAMILIES[name.lower()]
    if link is None:
        return default
    variants = [default, *(family for family in _WITH_OTHER_LINKS if family.name == default.name)]
    by_link = {family.link.name: family for family in variants}
    if str(link).lower() not in by_link:
        raise GLMMError(
            f"The {default.name} family has no link {link!r} here: use {closest_names(link, by_link)}."
        )
    return by_link[link.lower()]
