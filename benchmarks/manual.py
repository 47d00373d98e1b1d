"""Write measured tables and figures into the manual, each between a pair of comments that name it."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def write_table(name, header, rows, *, save=True):
    """Replace the table after `<!-- measured: NAME -->` wherever it stands, and print it."""
    first, *others = (f"| {' | '.join(map(str, cells))} |" for cells in (header, *rows))
    table = "\n".join([first, "|---" * len(header) + "|", *others])
    print(f"\n{table}\n")
    if save:
        _replace(f"<!-- measured: {name} -->\n", f"\n{table}\n\n", "<!-- end -->")


def write_row(name, *cells, save=True):
    """Replace the row of the table NAME that has the same first cell, and print it."""
    row = f"| {' | '.join(map(str, cells))} |"
    print(f"\n{row}")
    if not save:
        return
    table = re.escape(f"<!-- measured: {name} -->")
    place = re.compile(
        rf"({table}(?:(?!<!-- end -->).)*?)^\| {re.escape(cells[0])} \|[^\n]*", re.DOTALL | re.M
    )
    _substitute(place, lambda found: found[1] + row, f"'{cells[0]}' in the table '{name}'")


def rounded(value, digits=3):
    """To so many significant digits, written in full."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def write_figure(name, text, *, save=True):
    """Replace the few words between `<!--NAME-->` and `<!--/-->` in any sentence, and print them."""
    print(f"\n{name}: {text}")
    if save:
        _replace(f"<!--{name}-->", text, "<!--/-->")


def _replace(opening, text, closing):
    place = re.compile(f"{re.escape(opening)}.*?{re.escape(closing)}", re.DOTALL)
    _substitute(place, lambda _: opening + text + closing, opening.strip())


def _substitute(place, replacement, name):
    pages = {page: page.read_text("utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))}
    pages = {page: old for page, old in pages.items() if place.search(old)}
    if not pages:
        raise LookupError(f"No page has the place {name}.")
    for page, old in pages.items():
        page.write_text(place.sub(replacement, old), "utf-8")
