"""A table of ratios with a bar for each, so that a figure is written once.

Each line of the directive is "label | stock | ratio | target".
"""

from html import escape
from typing import Any

from docutils import nodes
from docutils.parsers.rst import Directive

WIDTH = 130  # The length of a bar for the ratio 1, in pixels.
HEADINGS = ["Statement", "Stock, ns", "Fork / stock", "", "Target"]


def row(line: str) -> str:
    label, stock, ratio, target = map(str.strip, line.split("|"))
    missed = bool(target) and float(ratio) > float(target)
    chart = (f'<svg width="{WIDTH * 1.2}" height="14" aria-hidden="true">'
             f'<rect width="{WIDTH}" height="14" fill="#8884"/>'
             f'<rect width="{WIDTH * float(ratio)}" height="14" '
             f'fill="{"#d55e00" if missed else "#3776ab"}"/></svg>')
    cells = [escape(label), stock, ratio, chart,
             target + " (missed)" * missed]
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
