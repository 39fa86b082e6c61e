"""Formats numbers for sentences, tables and figures. A missing number is a dash."""

import math

from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.reading.text.spelling import counted

MISSING = "–"
NUMBER_WORDS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
# Rules of thumb for ratios, in log odds.
LARGEST_IN_FULL = 13  # about 440,000. A ratio beyond this, or below its inverse, is written as 1.2e6
NARROW_INTERVAL = 0.1  # the two ends of a narrower interval may be alike in three digits


def spelled(count: int) -> str:
    """Return a count in words if it is below ten, and otherwise in digits."""
    return NUMBER_WORDS[count] if count < len(NUMBER_WORDS) else f"{count:,}"


def spelled_with(count: int, noun: str) -> str:
    """Return a spelled count with its noun, as in `one type`, `three types` or `12 types`."""
    inflected_noun = counted(count, noun).partition(" ")[2]
    return f"{spelled(count)} {inflected_noun}"


def fixed(value: float, digits: int = 3) -> str:
    """Return a number with so many decimals, or with two significant digits if those would show fewer."""
    if math.isnan(value):
        return MISSING
    has_enough_digits = value == 0 or abs(value) >= 10 ** (1 - digits)
    text = f"{value:.{digits}f}" if has_enough_digits else f"{value:.2g}"
    return text.replace("inf", "∞").replace("-", "−")


def odds_ratio(log_odds: float, width: float = math.inf) -> str:
    """Return the odds ratio with this logarithm: to two digits below 1, three below 100, and then whole.

    `width` is that of its interval in log odds. A narrow one, as for the effect of one day, gets more digits.
    """
    if math.isnan(log_odds):
        return MISSING
    if math.isinf(log_odds):
        return "∞" if log_odds > 0 else "0"
    if abs(log_odds) > LARGEST_IN_FULL:
        exponent, log_mantissa = divmod(log_odds / math.log(10), 1)
        return f"{10**log_mantissa:.1f}e{exponent:.0f}"
    ratio = math.exp(log_odds)
    if 0 < width < NARROW_INTERVAL:
        decimals = 1 - math.floor(math.log10(width * ratio))  # that show two digits of the width
        return f"{ratio:.{min(max(decimals, 0), 12)}f}"
    if ratio >= 99.5:
        return f"{ratio:,.0f}"
    return f"{ratio:#.3g}" if ratio >= 1 else f"{ratio:#.2g}"


def odds_interval(lower: float, upper: float) -> str:
    """Return an interval of odds ratios, given its limits in log odds."""
    width = upper - lower
    return _interval_text(lower, upper, odds_ratio(lower, width), odds_ratio(upper, width))


def interval(lower: float, upper: float) -> str:
    """Return an interval on the scale of its limits, as for a log fold change."""
    return _interval_text(lower, upper, fixed(lower, 2), fixed(upper, 2))


def _interval_text(lower: float, upper: float, lower_text: str, upper_text: str) -> str:
    """Return `a to b`, or where a limit is infinite `below b`, `above a` or `any`."""
    if math.isnan(lower):
        return MISSING
    if math.isinf(lower):
        return "any" if math.isinf(upper) else f"below {upper_text}"
    return f"above {lower_text}" if math.isinf(upper) else f"{lower_text} to {upper_text}"


def p_value(value: float, threshold: float = SIGNIFICANCE) -> str:
    """Return a p-value or q-value to two or three decimals, or `< 0.001`.

    It gets more digits if it would round to a threshold: 0.04996 must not show as 0.05 beside "significant".
    """
    if math.isnan(value):
        return MISSING
    if value < 1e-3:
        return "< 0.001"
    misleading = {SIGNIFICANCE, threshold} - {value}
    for digits in range(2 if value >= 0.1 else 3, 17):
        text = f"{value:.{digits}f}"
        if float(text) not in misleading:
            break
    return text


def stated(name: str, value: float, threshold: float = SIGNIFICANCE) -> str:
    """Return a p-value or q-value after its name, as in `q = 0.012` or `p < 0.001`."""
    text = p_value(value, threshold)
    return f"{name} {text}" if text.startswith("<") else f"{name} = {text}"


def share(value: float) -> str:
    """Return a proportion as a percentage with two digits, or with as many as tell it from 100%."""
    if math.isnan(value):
        return MISSING
    is_near_one = value >= 0.99
    # Near 100%, one digit of the distance from it is shown.
    to_resolve = 10 * (1 - value) if is_near_one else value
    decimals = 0
    if to_resolve > 1e-12:
        rounded_percent = float(f"{100 * to_resolve:.2g}")
        decimals = max(1 - math.floor(math.log10(rounded_percent)), 1 if is_near_one else 0)
    return f"{100 * value:.{decimals}f}%"


def percent(share: float) -> str:
    """Return a proportion as a percentage with up to three digits."""
    return MISSING if math.isnan(share) else f"{100 * share:.3g}%"
