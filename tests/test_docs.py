"""Run the manual. A page's `python` blocks share a namespace, and its `console` blocks give commands."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.cli.harness import write_example

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("**/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def script(page):
    lines = []
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            lines.append(code)
        elif language == "console":
            for command in re.findall(r"^\$ (densurf .*)", code, re.MULTILINE):
                arguments = [sys.executable, "-m", *shlex.split(command, comments=True)]
                lines.append(f"__import__('subprocess').run({arguments!r}, check=True)")
    return "\n".join(lines)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    write_example(tmp_path / "example")
    (tmp_path / "page.py").write_text(script(page))
    environment = {**os.environ, "MPLBACKEND": "agg"}
    ran = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert ran.returncode == 0, ran.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_toml_parses(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for language, code in BLOCK.findall(page.read_text()):
        assert language != "toml" or tomllib.loads(code)


def test_the_readme_lists_every_page():
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:] if page.name != "index.md"]
    assert [path for path in paths if f"({path})" not in PAGES[0].read_text()] == []
