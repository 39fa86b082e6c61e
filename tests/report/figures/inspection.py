"""What a reader would see in a figure that has been laid out."""

import itertools

from matplotlib.markers import TICKDOWN


def visible_texts(figure):
    """Every text that is drawn. An axis keeps labels for ticks beyond its ends, which are not."""
    texts = [text for part in (figure, *figure.subfigs) for text in part.texts]
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    texts += [text for legend in legends for text in (*legend.get_texts(), legend.get_title())]
    for ax in figure.axes:
        # Titles are among the children, and an annotation's box would have its arrow in it.
        texts += [child for child in ax.get_children() if type(child).__name__ == "Text"]
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_major_ticks(), strict=False)
            texts += [axis.label, *(tick.label1 for at, tick in ticks if low <= at <= high)]
    return [text for text in texts if text.get_visible() and text.get_text().strip()]


def bars(ax):
    return [line for line in ax.lines if line.get_marker() == TICKDOWN]


def faults(figure):
    """Text that is too small or leaves the figure, and any two texts or brackets that touch."""
    texts = visible_texts(figure)
    found = [f"small: {text.get_text()}" for text in texts if text.get_size() < 5.5]
    boxes = [(text.get_text(), text.get_rotation(), text.get_window_extent()) for text in texts]
    page = figure.bbox.padded(0.5)
    found += [f"clipped: {name}" for name, _, box in boxes if page.count_contains(box.corners()) < 4]
    for ax in figure.axes:
        for bar in bars(ax):
            box = bar.get_window_extent().frozen()
            box.y1 = (box.y0 + box.y1) / 2  # its ends point down only
            boxes.append(("a bracket", 0, box))
    for (first, slant, box), (second, other_slant, other) in itertools.combinations(boxes, 2):
        # The boxes of slanted neighbours overlap, though their letters do not.
        if not slant == other_slant == 45 and box.padded(-0.002 * figure.dpi).overlaps(other):
            found.append(f"overlap: {first!r} and {second!r}")
    return found


def drawn_brackets(ax, levels):
    """By the two levels that each bracket joins, the text that stands on it."""
    found = {}
    for bar, text in zip(bars(ax), ax.texts, strict=True):
        ends = ax.transData.inverted().transform(bar.get_transform().transform(bar.get_xydata()))[:, 0]
        assert abs(ends - ends.round()).max() < 0.01
        height = bar.get_transform().transform(bar.get_xydata())[0, 1]
        assert 0 <= text.get_window_extent().y0 - height < 0.02 * ax.figure.dpi
        found[frozenset(levels[round(end)] for end in ends)] = text.get_text()
    return found
