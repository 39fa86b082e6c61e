"""An axis of percentages: linear, or in log odds, on which a rare type shows beside an outlier."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

LEAST_TICK_GAP = 0.2  # as a fraction of the axis; a rule of thumb that keeps the labels apart


def linear_axis(ax: Axes, observed: np.ndarray, modelled: np.ndarray) -> tuple[float, float]:
    """Set a linear axis from 0, and return where intervals are cut. The arguments are as in `logit_axis`."""
    estimates, _, upper = modelled
    highest = np.nanmax([*observed, *estimates]) or 1.0
    top = min(np.nanmax([highest, *upper]), 1.3 * highest)
    ax.set_ylim(-0.05 * top, 1.05 * top)
    ticks = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3).tick_values(0, top)
    _set_ticks(ax, [tick for tick in ticks if 0 <= tick <= min(1.05 * top, 100)])
    return 0.0, float(top)


def logit_axis(ax: Axes, observed: np.ndarray, modelled: np.ndarray, cells: float) -> tuple[float, float]:
    """Set an axis of empirical logits, and return the percentages at which intervals are cut.

    `observed` has the samples' percentages, and `modelled` three rows: the model's, and their two limits.
    A share p stands at log((p + h) / (1 − p + h)), where h = 0.5 / `cells`, so that 0% and 100% have a
    place. A wide interval may stretch each end of the axis by at most 30% of the range of the shares.
    """
    half_cell = 50 / cells  # in percent

    def forward(percent: np.ndarray) -> np.ndarray:
        inside = np.maximum(percent + half_cell, 1e-300)
        outside = np.maximum(100 - percent + half_cell, 1e-300)
        return np.log(inside) - np.log(outside)

    def inverse(logit: np.ndarray) -> np.ndarray:
        return (100 + 2 * half_cell) / (1 + np.exp(-np.clip(logit, -700, 700))) - half_cell

    estimates, lower, upper = modelled
    logits = forward(np.append(observed, estimates[~np.isnan(estimates)]))
    most_stretch = 0.3 * (np.ptp(logits) or 1.0)
    low = max(np.nanmin([logits.min(), *forward(lower)]), logits.min() - most_stretch)
    high = min(np.nanmax([logits.max(), *forward(upper)]), logits.max() + most_stretch)
    span = (high - low) or 1.0
    ax.set_yscale("function", functions=(forward, inverse))
    ax.set_ylim(*inverse(np.array([low - 0.06 * span, low + 1.06 * span])))

    lowest_tick, highest_tick = inverse(np.array([low - 0.05 * span, low + 1.05 * span]))
    ticks: list[float] = []
    for candidate in _candidate_ticks(lowest_tick, highest_tick, half_cell):
        gaps = np.abs(forward(np.array(ticks)) - forward(np.array(candidate)))
        if (gaps > LEAST_TICK_GAP * span).all():
            ticks.append(candidate)
    _set_ticks(ax, sorted(ticks))
    bottom, top = inverse(np.array([low, high]))
    return float(bottom), float(top)


def _set_ticks(ax: Axes, ticks: list[float]) -> None:
    ax.set_yticks(ticks, [np.format_float_positional(tick, 8, trim="-") for tick in ticks])
    ax.tick_params(labelsize=6, pad=1.5)


def _candidate_ticks(low: float, high: float, half_cell: float) -> list[float]:
    """Return round percentages in this range, the roundest first. Below one cell only 0 is worth a tick."""
    ticks: list[float] = [0, 100, 50]
    for step in (1, 3, 5, 2):
        for power in range(1, -8, -1):
            tick = step * 10.0**power
            if tick > 1.5 * half_cell:
                ticks += [tick, 100 - tick]
    ticks = [tick for tick in [*ticks, 40, 60] if low <= tick <= high]
    if len(ticks) >= 4:
        return ticks
    # A narrow range gets evenly spaced ticks.
    even_ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(max(low, 0), min(high, 100))
    return [float(tick) for tick in even_ticks if low <= tick <= high]
