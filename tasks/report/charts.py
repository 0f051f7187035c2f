"""Charts as inline SVG, drawn by leather: it needs no fonts, scripts or shared state."""

import math
import xml.etree.ElementTree as ET
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import leather
from markupsafe import Markup

COLOURS = ("#1f5a8a", "#d9822b", "#3d8f6b", "#8c5fa8")
TOTAL, LOSS, GAIN = COLOURS[0], "#c8623a", COLOURS[2]
_OUTER, _INNER = "#d3e2ef", "#97bbd9"
_DASHES = ("none", "9 4", "2 3")
_WIDTH, _HEIGHT = 580, 320

Numbers = Sequence[float]


@dataclass(frozen=True)
class Chart:
    """A drawing, with the ``legend`` (label and colour) that the page sets beside it."""

    title: str
    svg: Markup
    legend: tuple[tuple[str, str], ...] = ()


def lines(
    title: str, x: Numbers, series: Mapping[str, Numbers], x_name: str, *, percent: bool = False
) -> Chart:
    """Draw a line for each series, in colours and dashes that also differ in grey print."""
    chart = _with_axes(x, [y for ys in series.values() for y in ys], x_name, percent)
    legend = tuple((name, COLOURS[k % len(COLOURS)]) for k, name in enumerate(series))
    for k, (name, colour) in enumerate(legend):
        _add_line(chart, x, series[name], colour, _DASHES[k % len(_DASHES)])
    return Chart(title, _svg(chart, title, _WIDTH, _HEIGHT), legend)


def fan(
    title: str,
    x: Numbers,
    bands: Mapping[str, tuple[Numbers, Numbers]],
    middles: Mapping[str, Numbers],
    x_name: str,
    *,
    percent: bool = False,
) -> Chart:
    """Draw up to two bands between quantiles, the wider first, and lines for ``middles``."""
    series = [*(edge for band in bands.values() for edge in band), *middles.values()]
    chart = _with_axes(x, [y for ys in series for y in ys], x_name, percent)
    shades, inks = tuple(zip(bands, (_OUTER, _INNER), strict=False)), []
    for name, colour in shades:
        low, high = bands[name]
        outline = [*zip(x, low, strict=True), *reversed(list(zip(x, high, strict=True)))]
        chart.add_series(leather.Series(outline), _Area(colour))
    for k, (name, ys) in enumerate(middles.items()):
        _add_line(chart, x, ys, COLOURS[k], _DASHES[k])
        inks.append((name, COLOURS[k]))
    return Chart(title, _svg(chart, title, _WIDTH, _HEIGHT), (*inks, *shades))


def histogram(title: str, edges: Numbers, probabilities: Numbers, x_name: str) -> Chart:
    """Draw the probability of each bin between ``edges``, marking those below 0 as a deficit."""
    chart = _with_axes(edges, probabilities, x_name, percent=True)
    tops = [(x, p) for k, p in enumerate(probabilities) for x in edges[k : k + 2]]
    outline = [(edges[0], 0.0), *tops, (edges[-1], 0.0)]
    legend = (("Probability of a bin", _INNER), ("Deficit", LOSS))[: 2 if edges[0] < 0 else 1]
    deficit = [(min(x, 0.0), p) for x, p in outline]
    for points, (_, colour) in zip((outline, deficit), legend, strict=False):
        chart.add_series(leather.Series(points), _Area(colour))
    return Chart(title, _svg(chart, title, _WIDTH, _HEIGHT), legend)


def waterfall(title: str, steps: Mapping[str, float]) -> Chart:
    """Draw bars from the first amount, through each change, to the last amount.

    The axis spans only the levels that are passed through, and need not include 0.
    """
    (first, opening), *changes, (last, closing) = steps.items()
    bars, level = [], opening
    for name, change in changes:
        bars.append(_Bar(name, level, level + change, LOSS if change > 0 else GAIN, change))
        level += change
    levels = [opening, closing, *(bar.end for bar in bars)]
    bars = [_Bar(first, None, opening, TOTAL, opening), *bars]
    bars.append(_Bar(last, None, closing, TOTAL, closing))
    return _bar_chart(title, bars, levels, (("Rise", LOSS), ("Fall", GAIN), ("Level", TOTAL)))


def changes(title: str, amounts: Mapping[str, float], *, rise_is_good: bool = False) -> Chart:
    """Draw a bar from 0 for each change. A rise is coloured as a loss unless ``rise_is_good``."""
    up, down = (GAIN, LOSS) if rise_is_good else (LOSS, GAIN)
    bars = [_Bar(name, 0.0, v, up if v > 0 else down, v) for name, v in amounts.items()]
    return _bar_chart(title, bars, [0.0, *amounts.values()], (("Gain", GAIN), ("Loss", LOSS)))


def short(value: float) -> str:
    """Write an amount in a few characters, such as 1.25bn."""
    for size, suffix in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.6g}{suffix}".replace("-", "−")
    return f"{value:z.6g}".replace("-", "−")


@dataclass(frozen=True)
class _Bar:
    """A bar from ``start``, or the chart's edge, to ``end``, labelled with its ``amount``."""

    name: str
    start: float | None
    end: float
    colour: str
    amount: float


class _Shape(leather.Shape):  # type: ignore[misc]
    """A shape that leather lacks. The page draws the legend."""

    def validate_series(self, series: Any) -> None:
        return None

    def legend_to_svg(self, series: Any, palette: Any) -> list[Any]:
        return []


class _Line(_Shape, leather.Line):  # type: ignore[misc]
    pass


class _Area(_Shape):
    def __init__(self, colour: str) -> None:
        self._colour = colour

    def to_svg(self, width: float, height: float, x: Any, y: Any, series: Any, _: Any) -> Any:
        corners = (
            f"{x.project(d.x, 0, width):.1f},{y.project(d.y, height, 0):.1f}" for d in series.data()
        )
        return ET.Element("polygon", points=" ".join(corners), fill=self._colour)


class _Bars(_Shape):
    def __init__(self, bars: Sequence[_Bar]) -> None:
        self._bars = bars

    def to_svg(self, width: float, height: float, x: Any, y: Any, series: Any, _: Any) -> Any:
        group = ET.Element("g", {"class": "bars"})
        smallest = 1e-9 * max(abs(bar.amount) for bar in self._bars)
        for bar in self._bars:
            start = 0.0 if bar.start is None else float(x.project(bar.start, 0, width))
            left, right = sorted((start, float(x.project(bar.end, 0, width))))
            middle = float(y.project(bar.name, height, 0))
            box = {"x": left, "y": middle - 9, "width": max(right - left, 1), "height": 18}
            ET.SubElement(group, "rect", {k: f"{v:.1f}" for k, v in box.items()}, fill=bar.colour)
            label = ET.SubElement(group, "text", x=f"{right + 6:.1f}", y=f"{middle + 5:.1f}")
            label.text = short(float(f"{bar.amount:.4g}") if abs(bar.amount) > smallest else 0)
        return group


class _Scale(leather.Linear):  # type: ignore[misc]
    """A linear scale in floats, with ticks at round numbers whatever the size of the values."""

    def __init__(self, low: float, high: float, *, exact: bool = False) -> None:
        if high - low <= 1e-9 * max(abs(low), abs(high), 1e-3):
            high = low + max(abs(low) * 0.01, 0.01)
        unit = 10.0 ** math.floor(math.log10((high - low) / 6))
        step = next(unit * k for k in (1, 2, 5, 10, 20) if (high - low) / (unit * k) <= 7)
        first, last = math.floor(low / step + 1e-3), math.ceil(high / step - 1e-3)
        self._low, self._high = (low, high) if exact else (first * step, last * step)
        self._ticks = [k * step for k in range(first, last + 1) if self.contains(k * step)]

    def contains(self, value: float) -> bool:
        slack = 2e-3 * (self._high - self._low)
        return self._low - slack <= value <= self._high + slack

    def project(self, value: float, start: float, end: float) -> float:
        """Map a value to its coordinate on an axis that runs from ``start`` to ``end``."""
        return round(start + (end - start) * (value - self._low) / (self._high - self._low), 1)

    def ticks(self) -> list[float]:
        return self._ticks


def _labels(text: Callable[[Any], str]) -> Callable[[Any, int, int], str]:
    return lambda value, index, count: text(value)


def _with_axes(x: Numbers, ys: Numbers, x_name: str, percent: bool) -> Any:
    chart = leather.Chart()
    chart.set_x_scale(_Scale(min(x), max(x) if len(x) > 1 else x[0] + 1, exact=True))
    chart.set_y_scale(_Scale(min(0.0, *ys), max(0.0, *ys)))
    chart.add_x_axis(tick_formatter=_labels(short), name=x_name)
    chart.add_y_axis(tick_formatter=_labels(_percent if percent else short))
    return chart


def _percent(value: float) -> str:
    return f"{short(100 * value)}%"


def _add_line(chart: Any, x: Iterable[float], ys: Iterable[float], colour: str, dash: str) -> None:
    points = list(zip(x, ys, strict=True))
    if len(points) == 1:  # drawn as a short level stroke, as a line needs two
        points.append((points[0][0] + 0.05, points[0][1]))
    chart.add_series(leather.Series(points), _Line(colour, 2.5, dash))


def _bar_chart(
    title: str, bars: Sequence[_Bar], levels: Numbers, legend: tuple[tuple[str, str], ...]
) -> Chart:
    """Draw horizontal bars, on an axis that spans ``levels`` and leaves room for the labels."""
    chart, low, high = leather.Chart(), min(levels), max(levels)
    room = 0.2 * (high - low) or 0.01 * abs(high)
    chart.set_x_scale(_Scale(low - room if low else 0.0, high + 1.4 * room, exact=True))
    chart.set_y_scale(leather.Ordinal([bar.name for bar in reversed(bars)]))
    chart.add_x_axis(tick_formatter=_labels(short))
    chart.add_y_axis(tick_formatter=_labels(lambda name: name[:25] + "…" * (len(name) > 25)))
    chart.add_series(leather.Series([(bar.end, bar.name) for bar in bars]), _Bars(bars))
    return Chart(title, _svg(chart, title, _WIDTH + 40, 28 * len(bars) + 90), legend)


def _svg(chart: Any, title: str, width: int, height: int) -> Markup:
    margin = 0.05 * width - 10  # leather leaves 5% all round, most of which is cut off
    box = f"{margin:g} {margin:g} {width - margin:g} {height - 2 * margin:g}"
    root = ET.Element("svg", {"viewBox": box, "aria-label": title}, role="img")
    root.append(chart.to_svg_group(width, height))
    return Markup(ET.tostring(root, encoding="unicode"))
