"""A family's profiles and intervals on common axes, as the geometry of small SVG pictures.

Unlike one large figure they rearrange themselves in a narrow window, and cost no time to draw.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cgn_core.analysis.findings import UNFINISHED
from cgn_core.arrays import Floats
from cgn_core.report import style
from cgn_core.report.glance import Family, limits_text
from cgn_core.report.summaries import Quantity

_MOST_PANELS, _MOST_COLOURS = 16, 7
# In the picture's own units.
WIDTH, _SIDE, _PROFILE_HEIGHT = 240, 14, 96
_BAR, _ALL_BARS = 9, 150  # the most for one member, and for all
_HIGHEST = 2.0  # margins above the best fit, at the top
_ROOM, _OPEN_ROOM = 0.08, 0.35  # shares of the limits' span beyond them


class Line(NamedTuple):
    colour: str
    title: str
    points: str  # of the profile
    y: float
    bars: list[tuple[float, float]]
    dots: list[float]  # best fits
    arrows: list[tuple[float, int]]  # open ends, and their directions


class Panel(NamedTuple):
    name: str
    top: float  # of the bars; 0 without profiles
    threshold: float
    bottom: float
    thickness: float
    ticks: list[tuple[float, str]]
    lines: list[Line]  # the faint ones first


class Overlay(NamedTuple):
    name: str
    members: list[str]
    legend: list[tuple[str, str]]  # colour and label
    panels: list[Panel]
    hidden: int  # quantities
    width: int = WIDTH


def overlay(family: Family) -> Overlay:
    colours, members = _colours(family), family.analysed
    labels = [family.label(member) for member in members]
    legend = [pair for pair in zip(colours, labels, strict=True) if pair[0] != style.FAINT]
    legend += [(style.FAINT, f"{len(members) - len(legend)} others")] * (len(legend) < len(members))
    names = family.most_telling(_MOST_PANELS)
    panels = [_panel(name, family.quantities[name], colours, labels) for name in names]
    hidden = len(family.quantities) - len(names)
    return Overlay(family.name, [m.name for m in members], legend, panels, hidden)


def _colours(family: Family) -> list[str]:
    """The first is black. Of too many, only those whose verdicts differ from its have a colour."""
    others = list(range(1, len(family.analysed)))
    if len(others) > _MOST_COLOURS:
        verdicts = [[own and own.verdict for own in each] for each in family.quantities.values()]
        others = [
            i for i in others if any(own[i] and own[0] not in (None, own[i]) for own in verdicts)
        ]
    palette = [colour for colour in style.COLOURS if colour != "#000000"]
    chosen = {0: style.INK} | dict(zip(others, palette, strict=False))
    return [chosen.get(index, style.FAINT) for index in range(len(family.analysed))]


def _scaled(values: object, scale: str) -> Floats:
    x = np.array(values, float)
    return np.where(np.isinf(x), x, style.on_scale(x, scale))


def _extent(quantities: Sequence[Quantity], scale: str) -> tuple[float, float]:
    """All finite limits, and more room on a side that is open."""
    ends = np.vstack([_scaled(own.intervals, scale)[:, :2] for own in quantities])
    known = ends[np.isfinite(ends)]
    if len(np.unique(known)) < 2:
        spans = [_scaled(own.range or [own.intervals[0][2]], scale) for own in quantities]
        known = np.concatenate([known, *spans])
        known = known[np.isfinite(known)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    span = high - low or max(abs(low), 1.0)
    below, above = np.where(np.isinf(ends).any(axis=0), _OPEN_ROOM, _ROOM) * span
    return float(low - below), float(high + above)


def _panel(
    name: str, own: Sequence[Quantity | None], colours: Sequence[str], labels: Sequence[str]
) -> Panel:
    present = [quantity for quantity in own if quantity]
    scale, (left, right) = present[0].scale, (_SIDE, WIDTH - _SIDE)
    low, high = _extent(present, scale)

    def across(z: Floats) -> Floats:
        return (left + (z - low) / (high - low) * (right - left)).round(1)

    top = _PROFILE_HEIGHT + 8 if any(quantity.profile for quantity in present) else 0
    step, lines = min(_BAR, _ALL_BARS / len(own)), []
    for index, quantity in enumerate(own):
        if quantity is None or quantity.verdict == UNFINISHED:
            continue
        table = across(_scaled(quantity.intervals, scale))
        table = table[~np.isnan(table[:, :2]).any(axis=1)]
        ends = table[:, :2].clip(left, right)
        is_closed = quantity.verdict in ("identifiable", "multimodal")
        lines.append(
            Line(
                colours[index],
                f"{labels[index]}: {quantity.verdict.replace('_', ' ')}, {limits_text(quantity)}",
                _curve(across(_scaled([x for x, _ in quantity.profile], scale)), quantity),
                round(top + (index + 0.5) * step, 1),
                [(a, max(b, a + 1)) for a, b in ends.tolist()],
                [x for x in table[:, 2].tolist() if is_closed and left <= x <= right],
                [
                    (x, way)
                    for x, way in ((left, -1), (right, 1))
                    if (table[:, :2] == way * np.inf).any()
                ],
            )
        )
    positions, texts = style.round_ticks(low, high, scale)
    return Panel(
        name,
        top,
        _PROFILE_HEIGHT * (1 - 1 / _HIGHEST),
        round(top + len(own) * step + 3, 1),
        round(max(0.6 * step, 0.7), 1),
        list(zip(across(positions).tolist(), texts, strict=True)),
        sorted(lines, key=lambda line: (line.colour != style.FAINT, -line.y)),
    )


def _curve(x: Floats, quantity: Quantity) -> str:
    """Of the nodes outside the picture, only the nearest."""
    y = _PROFILE_HEIGHT * (1 - np.array([height for _, height in quantity.profile]) / _HIGHEST)
    inside = np.pad((x >= 0) & (x <= WIDTH), 1)
    kept = (inside[:-2] | inside[1:-1] | inside[2:]) & np.isfinite(x)
    return " ".join(f"{a:g},{b:.0f}" for a, b in zip(x[kept], y[kept], strict=True))
