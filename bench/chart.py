"""CPU per request as an SVG bar chart, with a group of bars for each workload."""

from html import escape

from contenders import BASELINE, HAPROXY, PREDIXY, RESPAN, TWEMPROXY
from metrics import Samples, median, ratio
from tables import number

COLOURS = {RESPAN: "#16e", BASELINE: "#9bf", PREDIXY: "#778", TWEMPROXY: "#778", HAPROXY: "#bbc"}
WIDTH, MARGIN, BAR_LEFT, LONGEST_BAR, ROW = 720, 20, 110, 470, 20


def _text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def draw(groups: dict[str, Samples]) -> str:
    """`groups` holds the samples by the title of their workload. Each group has its own scale."""
    y = 30
    shapes = [_text(MARGIN, y, "CPU per request, relative to respan (shorter is better)", 'font-size="16"')]
    for title, samples in groups.items():
        bars = {name: share for name in COLOURS if (share := ratio(samples, name, RESPAN, "cpu"))}
        y += ROW + 12
        shapes.append(_text(MARGIN, y, title, 'font-weight="bold"'))
        for name, share in bars.items():
            y += ROW
            length = round(LONGEST_BAR * share / max(bars.values()))
            shapes += [
                _text(BAR_LEFT - 8, y, name, 'text-anchor="end"'),
                f'<rect x="{BAR_LEFT}" y="{y - 12}" width="{length}" height="15" fill="{COLOURS[name]}"/>',
                _text(BAR_LEFT + length + 6, y, f"{share:.2f}× ({number(median(samples, name, 'cpu'))} µs)"),
            ]
    size = f'width="{WIDTH}" height="{y + MARGIN}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
