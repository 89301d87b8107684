"""A table of ratios with a bar for each, so that a figure is written once.

Each line of the directive is "label | stock | ratio | PGO ratio | target".
"""

from html import escape
from typing import Any

from docutils import nodes
from docutils.parsers.rst import Directive

WIDTH = 130  # The length of a bar for the ratio 1, in pixels.
HEADINGS = ["Statement", "Stock, ns", "Fork / stock", "", "PGO", "Target"]


def misses(ratio: str, target: str) -> bool:
    return bool(ratio and target) and float(ratio) > float(target)


def figure(ratio: str, target: str) -> str:
    return f"{ratio} (missed)" if misses(ratio, target) else ratio


def bar(ratio: str, target: str) -> str:
    colour = "#d55e00" if misses(ratio, target) else "#3776ab"
    length = WIDTH * float(ratio)
    width = max(WIDTH, length)
    return (f'<svg width="{width}" height="14" aria-hidden="true">'
            f'<rect width="{WIDTH}" height="14" fill="#8884"/>'
            f'<rect width="{length}" height="14" fill="{colour}"/></svg>')


def row(line: str) -> str:
    label, stock, ratio, pgo, target = map(str.strip, line.split("|"))
    cells = [escape(label), stock, figure(ratio, target), bar(ratio, target),
             figure(pgo, target), target]
    return "<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>"


class RatioChart(Directive):  # type: ignore[misc]
    has_content = True

    def run(self) -> list[object]:
        head = "".join(f"<th>{heading}</th>" for heading in HEADINGS)
        html = (f'<table class="docutils"><thead><tr>{head}</tr></thead>'
                f'{"".join(map(row, self.content))}</table>')
        return [nodes.raw("", html, format="html")]


def setup(app: Any) -> dict[str, bool]:
    app.add_directive("ratio-chart", RatioChart)
    return {"parallel_read_safe": True}
