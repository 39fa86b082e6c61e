"""An axis of percentages: linear, or in log odds, on which a rare type shows beside an outlier."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

LEAST_GAP = 0.2  # between two ticks, as a share of the axis


def linear_axis(ax: Axes, shares: np.ndarray, fit: np.ndarray) -> tuple[float, float]:
    """Set an axis from 0, and return where an interval is cut. The arguments are those of `logit_axis`."""
    highest = np.nanmax([*shares, *fit[0]]) or 1.0
    top = min(np.nanmax([highest, *fit[2]]), 1.3 * highest)
    ax.set_ylim(-0.05 * top, 1.05 * top)
    ticks = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3).tick_values(0, top)
    _set_ticks(ax, [tick for tick in ticks if 0 <= tick <= min(1.05 * top, 100)])
    return 0.0, float(top)


def logit_axis(ax: Axes, shares: np.ndarray, fit: np.ndarray, cells: float) -> tuple[float, float]:
    """Set an axis of log odds, with half a cell added to so many, and return where an interval is cut.

    `fit` has the model's shares and their two limits. A wide interval may stretch the axis a little, but must
    not flatten the samples.
    """
    half = 50 / cells

    def forward(percent: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(percent + half, 1e-300)) - np.log(np.maximum(100 - percent + half, 1e-300))

    def inverse(logit: np.ndarray) -> np.ndarray:
        return (100 + 2 * half) / (1 + np.exp(-np.clip(logit, -700, 700))) - half

    seen = forward(np.append(shares, fit[0][~np.isnan(fit[0])]))
    span = np.ptp(seen) or 1.0
    low = max(np.nanmin([seen.min(), *forward(fit[1])]), seen.min() - 0.3 * span)
    high = min(np.nanmax([seen.max(), *forward(fit[2])]), seen.max() + 0.3 * span)
    span = (high - low) or 1.0
    ax.set_yscale("function", functions=(forward, inverse))
    ax.set_ylim(*inverse(np.array([low - 0.06 * span, low + 1.06 * span])))
    ends = inverse(np.array([low - 0.05 * span, low + 1.05 * span]))
    ticks: list[float] = []
    for each in _candidates(ends[0], ends[1], half):
        if (np.abs(forward(np.array(ticks)) - forward(np.array(each))) > LEAST_GAP * span).all():
            ticks.append(each)
    _set_ticks(ax, sorted(ticks))
    bottom, top = inverse(np.array([low, high]))
    return float(bottom), float(top)


def _set_ticks(ax: Axes, ticks: list[float]) -> None:
    ax.set_yticks(ticks, [np.format_float_positional(tick, 8, trim="-") for tick in ticks])
    ax.tick_params(labelsize=6, pad=1.5)


def _candidates(low: float, high: float, half: float) -> list[float]:
    """The roundest first. Below one cell there is nothing to mark but 0."""
    small = [step * 10.0**power for step in (1, 3, 5, 2) for power in range(1, -8, -1)]
    small = [each for each in small if each > 1.5 * half]
    marks = [0, 100, 50, *(mark for each in small for mark in (each, 100 - each)), 40, 60]
    marks = [each for each in marks if low <= each <= high]
    is_narrow = len(marks) < 4
    even = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(max(low, 0), min(high, 100))
    return [float(each) for each in even if low <= each <= high] if is_narrow else marks
