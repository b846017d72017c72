"""The four properties over time, above what they were estimated from."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from avmpi.estimates import Posterior
from avmpi.model.atrial_walk import GOOD_SQI
from avmpi.report.clock import axis_title, ticks
from avmpi.report.legend import CONTEXT_LABELS, FAST, INK, PROPERTY_LABELS, REASON_LABELS
from avmpi.report.panels import best_known_first, mark_panel
from avmpi.report.track import Track, beat_track, pooled, shaded_stretches

_MOST_ROWS = 480
_MOST_DOTS = 4000
_REGION_ALPHA, _SHADE_ALPHA = 0.2, 0.25


def draw_trends(figure: Figure, posterior: Posterior) -> None:
    beats, clock = beat_track(posterior), posterior.observations.clock
    track = pooled(beats, _MOST_ROWS)
    context = [name for name in CONTEXT_LABELS if name in track.values]
    heights = [1.0] * len(PROPERTY_LABELS) + [0.7] * len(context) + [0.35]
    figure.set_size_inches(10, height := 1.25 * sum(heights) + 1.2)
    margins = {"left": 0.085, "right": 0.965, "top": 1 - 0.8 / height, "bottom": 0.62 / height, "hspace": 0.3}
    *panels, strip = figure.subplots(len(heights), sharex=True, height_ratios=heights, gridspec_kw=margins)
    best_known_first(panels)
    informed = dict(zip(PROPERTY_LABELS, posterior.informed, strict=True))

    steps_s, stretches = np.repeat(track.edges_s, 2)[1:-1], shaded_stretches(track)
    for axes, name in zip(panels, [*PROPERTY_LABELS, *context], strict=True):
        label = (PROPERTY_LABELS | CONTEXT_LABELS)[name]
        if name in PROPERTY_LABELS:
            for region in (("q025", "q975"), ("q10", "q90")):
                low, high = (np.repeat(track.values[f"{name}_{bound}"], 2) for bound in region)
                axes.fill_between(steps_s, low, high, color=label.colour, alpha=_REGION_ALPHA, linewidth=0)
            axes.plot(steps_s, np.repeat(track.values[f"{name}_median"], 2), color=label.colour, linewidth=1.1)
            axes.set_ylabel(f"{label.short} (ms)")
        else:
            _draw_context(axes, name, beats, track)
            axes.set_ylabel(label.short)
        mark_panel(axes, label.long, informed.get(name, True))
        axes.locator_params("y", nbins=4)
        axes.tick_params(bottom=False)
        for reason, spans_s in stretches.items():
            boxes = [[(start, 0), (end, 0), (end, 1), (start, 1)] for start, end in spans_s]
            shade = PolyCollection(boxes, color=REASON_LABELS[reason].colour, alpha=_SHADE_ALPHA, lw=0, zorder=0)
            shade.set_transform(axes.get_xaxis_transform())
            axes.add_collection(shade, autolim=False)

    if track.left_out:
        colours = [REASON_LABELS[reason].colour for reason in track.left_out]
        strip.stackplot(steps_s, [np.repeat(100 * each, 2) for each in track.left_out.values()], colors=colours, lw=0)
    strip.set_title("Time left out", y=1, pad=3)
    strip.set(ylim=(0, 100), yticks=(0, 100), ylabel="%", xlabel=axis_title(clock))
    strip.set_xticks(*ticks(track.edges_s[0], track.edges_s[-1], clock))
    strip.set_xlim(track.edges_s[0], track.edges_s[-1])
    for axes in (*panels, strip):
        axes.yaxis.set_label_coords(-0.06, 0.5)
    _add_legend(figure, track)


def _draw_context(axes: Axes, name: str, beats: Track, track: Track) -> None:
    some = slice(None, None, -(-len(beats) // _MOST_DOTS))
    size, alpha = (3, 1.0) if track.period_s is None else (1.5, 0.25)
    axes.plot(beats.edges_s[1:][some], beats.values[name][some], ".", color=INK, markersize=size, mew=0, alpha=alpha)
    if track.period_s is not None:
        axes.plot(track.edges_s[1:] - track.period_s / 2, track.values[name], color=INK, linewidth=0.8)
    if name == "sqi":
        axes.axhline(GOOD_SQI, color=INK, linestyle=":", linewidth=0.8)


def _add_legend(figure: Figure, track: Track) -> None:
    median = "Median" if track.period_s is None else f"Median (beats averaged over {track.period_s:.3g} s)"
    estimates = [
        Line2D([], [], color=FAST, label=median),
        Patch(color=FAST, alpha=1 - (1 - _REGION_ALPHA) ** 2, linewidth=0, label="80% region"),
        Patch(color=FAST, alpha=_REGION_ALPHA, linewidth=0, label="95% region"),
    ]
    reasons = [Patch(color=REASON_LABELS[each].colour, label=REASON_LABELS[each].short) for each in track.left_out]
    rows: list[Sequence[Artist]] = [estimates, reasons] if reasons else [estimates]
    for row, handles in enumerate(rows):
        top = 1 - 0.22 * row / figure.get_figheight()
        figure.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.53, top), ncols=len(handles))
