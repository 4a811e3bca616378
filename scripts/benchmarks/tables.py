"""Markdown tables, and their places in the manual."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from servers import Failure


@dataclass
class Table:
    name: str
    headings: list[str]
    text_columns: int = 1
    rows: list[list[str]] = field(default_factory=list)

    def add(self, *cells: str | float) -> None:
        self.rows.append([cell if isinstance(cell, str) else figure(cell) for cell in cells])

    def markdown(self) -> str:
        rule = ["---"] * self.text_columns + ["--:"] * (len(self.headings) - self.text_columns)
        head, *body = (f"| {' | '.join(row)} |\n" for row in [self.headings, *self.rows])
        return f"{head}|{'|'.join(rule)}|\n{''.join(body)}"


def figure(number: float) -> str:
    """Three significant digits, or up to four decimals."""
    rounded = float(f"{number:.3g}")
    decimals = sum(abs(rounded) < bound for bound in (100, 10, 1, 0.1))
    return f"{rounded:,.{decimals}f}" if rounded else "0"


def ratio(number: float) -> str:
    return f"{number:.2f}"


def publish(table: Table, pages: list[Path]) -> None:
    """Replaces what stands between the table's two markers."""
    start, end = f"<!-- table: {table.name} -->\n", "<!-- end -->"
    place = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    for page in pages:
        text = page.read_text(encoding="utf-8")
        if found := place.search(text):
            before, after = text[: found.start()], text[found.end() :]
            page.write_text(f"{before}{start}\n{table.markdown()}\n{end}{after}", encoding="utf-8")
            return
    raise Failure(f"no page has a place for the table {table.name}")
