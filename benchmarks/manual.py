"""Write measured tables into the manual, each between a pair of comments that name it."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def write_table(name, header, rows):
    """Replace the table after `<!-- measured: NAME -->` wherever it stands, and print it."""
    first, *others = (f"| {' | '.join(map(str, cells))} |" for cells in (header, *rows))
    table = "\n".join([first, "|---" * len(header) + "|", *others])
    place = re.compile(rf"(<!-- measured: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = [
        page for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")) if place.search(page.read_text())
    ]
    if not pages:
        raise LookupError(f"No page has a place for the table '{name}'.")
    for page in pages:
        page.write_text(place.sub(lambda found: f"{found[1]}\n{table}\n\n{found[2]}", page.read_text()))
    print(f"\n{table}\n")
