"""Which findings come first, and the few lines with which a run ends."""

import numpy as np
import pandas as pd

from glmmcore.abundance.analysis import SIGNIFICANCE, Analysis
from glmmcore.files import StrPath, write_text
from glmmcore.reading.text.spelling import counted
from glmmcore.report.prose.shares import shares_behind
from glmmcore.report.prose.trust import Trust, joined, sample_name
from glmmcore.report.prose.wording import evidence, term_labels

# The page opens with at most this many sentences, and a run ends with fewer.
HEADLINES, LAST_WORDS = 10, 5


def odds_ratios(analysis: Analysis) -> pd.DataFrame:
    """The odds ratios, the strongest evidence first."""
    ratios = analysis.estimates[analysis.estimates["term"].isin(analysis.effect_names)]
    changed = {key for key, row in analysis.fold_change_of.items() if row.q_value < SIGNIFICANCE}
    is_changed = [key in changed for key in zip(ratios["outcome"], ratios["term"], strict=True)]
    return by_evidence(ratios.assign(changed=np.array(is_changed, dtype=bool)))


def by_evidence(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["q_value", "p_value"], kind="stable")


def headlines(ratios: pd.DataFrame, most: int) -> tuple[pd.DataFrame, int]:
    """The findings to spell out, and how many are left off."""
    found = ratios[(ratios["q_value"] < SIGNIFICANCE) | ratios["changed"]].sort_values(
        "changed", ascending=False, kind="stable"
    )
    # Each term's strongest first, so that one dominant term does not crowd out the others.
    ranks = found.groupby("term").cumcount().sort_values(kind="stable")
    return found[found.index.isin(ranks.index[:most])], max(len(found) - most, 0)


def write_summary(analysis: Analysis, path: StrPath) -> None:
    """What a run ends by saying."""
    trust, labels, ratios = Trust(analysis), term_labels(analysis), odds_ratios(analysis)
    shown, left_off = headlines(ratios, LAST_WORDS)
    lines = ["The cell labels are simulated."] * analysis.study.simulated
    tests, found = counted(ratios["p_value"].count(), "test"), (ratios["q_value"] < SIGNIFICANCE).sum()
    lines.append(f"{counted(found, 'clear change')} in share at q < {SIGNIFICANCE}, from {tests}.")
    if more := len(shown) + left_off - found:
        lines[-1] += f" {counted(more, 'other change')} against the typical type."
    for row in shown.itertuples():
        is_share = row.q_value < SIGNIFICANCE
        own = row if is_share else analysis.fold_change_of[row.outcome, row.term]
        change = ("higher" if own.estimate > 0 else "lower") + " against the typical type" * (not is_share)
        lost = trust.lost_without.get((row.outcome, row.term), ())
        parts = (
            shares_behind(analysis, row.outcome, row.term),
            evidence(analysis, own),
            trust.verdict(row) * bool(len(lost)),
        )
        lines.append(f"  {row.outcome}, {labels[row.term]}: {change} ({'; '.join(filter(None, parts))}).")
    lines += [f"  The report has {left_off} more."] * bool(left_off)
    if names := [sample_name(each) for each in trust.outliers]:
        lines.append(f"Outliers in composition, which were kept: {joined(names, LAST_WORDS)}.")
    lines += [f"Warning: {each}" for each in analysis.warnings]
    # A label must not bring control codes to a terminal.
    write_text(
        path, "".join("".join(each if each.isprintable() else " " for each in line) + "\n" for line in lines)
    )
