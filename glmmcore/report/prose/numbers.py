"""Numbers as a reader wants them. A missing one is a dash."""

import math

MISSING = "–"


def fixed(value: float, digits: int = 3) -> str:
    """So many decimals, or two significant digits where those would show none."""
    if math.isnan(value):
        return MISSING
    text = f"{value:.{digits}f}" if value == 0 or abs(value) >= 10 ** (1 - digits) else f"{value:.2g}"
    return text.replace("inf", "∞").replace("-", "−")


def odds_ratio(log_odds: float, width: float = math.inf) -> str:
    """Two or three digits, or what an interval of this `width` in log odds needs, as for one day's effect."""
    if math.isnan(log_odds):
        return MISSING
    if math.isinf(log_odds):
        return "∞" if log_odds > 0 else "0"
    if abs(log_odds) > 13:
        exponent, rest = divmod(log_odds / math.log(10), 1)
        return f"{10**rest:.1f}e{exponent:.0f}"
    ratio = math.exp(log_odds)
    if 0 < width < 0.1:
        return f"{ratio:.{min(max(1 - math.floor(math.log10(width * ratio)), 0), 12)}f}"
    return f"{ratio:,.0f}" if ratio >= 99.5 else f"{ratio:#.3g}" if ratio >= 1 else f"{ratio:#.2g}"


def odds_interval(lower: float, upper: float) -> str:
    if math.isnan(lower):
        return MISSING
    return f"{odds_ratio(lower, upper - lower)} to {odds_ratio(upper, upper - lower)}"


def p_value(value: float, digits: int = 2) -> str:
    """One digit is for a figure, which has little room."""
    if math.isnan(value):
        return MISSING
    if value < 1e-300:
        return "<1e-300"
    if digits == 1 and value < 1e-3:
        return "< 0.001"
    digits = 2 if value >= 0.01 else digits
    # A third digit keeps 0.0496 from being shown as 0.05 beside a claim that it is below.
    return f"{value:.1e}" if value < 1e-4 else f"{value:#.{3 if 0.045 < value < 0.055 else digits}g}"


def share(value: float) -> str:
    """As a percentage with two digits, or with as many as tell it from 100%."""
    if math.isnan(value):
        return MISSING
    gap = value if value < 0.99 else 10 * (1 - value)
    digits = max(1 - math.floor(math.log10(float(f"{100 * gap:.2g}"))), value >= 0.99) if gap > 1e-12 else 0
    return f"{100 * value:.{digits:d}f}%"


def percent(share: float) -> str:
    return MISSING if math.isnan(share) else f"{100 * share:.3g}%"
