"""The distributions of a response, one a file. Each answers for itself, and nothing else tests its name."""

from glmmcore.errors import GLMMError, nearest
from glmmcore.families.base import Family
from glmmcore.families.beta_binomial import BetaBinomial
from glmmcore.families.binomial import Binomial, LinkedBinomial
from glmmcore.families.gamma import Gamma
from glmmcore.families.gaussian import Gaussian
from glmmcore.families.links import Cloglog, Probit
from glmmcore.families.negative_binomial import NegativeBinomial
from glmmcore.families.poisson import Poisson

_BINOMIAL, _POISSON = Binomial(), Poisson()
FAMILIES: dict[str, Family] = {  # each with its usual link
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
_OTHER_LINKS = (LinkedBinomial(Probit()), LinkedBinomial(Cloglog()))


def family_named(name: str, link: str | None = None) -> Family:
    if str(name).lower() not in FAMILIES:
        known = nearest(name, FAMILIES, len(FAMILIES))
        raise GLMMError(f"family={name!r} is not one that glmmcore fits: use {known}.")
    usual = FAMILIES[name.lower()]
    if link is None:
        return usual
    of_link = {each.link.name: each for each in (usual, *_OTHER_LINKS) if each.name == usual.name}
    if str(link).lower() not in of_link:
        raise GLMMError(f"The {usual.name} family has no link {link!r} here: use {nearest(link, of_link)}.")
    return of_link[link.lower()]
