"""The manual is true: its examples run, its links lead somewhere and its tables match the code."""

import re
from pathlib import Path

import pytest

from docs.generate import DOCS, PARTS, refreshed

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def read(page):
    return page.read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = read(page), {"__name__": "example"}
    for block in re.finditer(r"^```python\n(.*?)^```", text, flags=re.MULTILINE | re.DOTALL):
        blank_lines = "\n" * text.count("\n", 0, block.start(1))  # so that errors name the line
        exec(compile(blank_lines + block[1], str(page), "exec"), names)


@each_page
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", read(page), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_page_can_be_reached_from_the_readme():
    linked = {Path(path) for path in re.findall(r"\]\((docs/[^)#]*)", read(PAGES[0]))}
    assert {page.relative_to(ROOT) for page in PAGES[1:]} <= linked


@pytest.mark.parametrize("page", PARTS)
def test_generated_tables_are_current(page):
    assert read(DOCS / page) == refreshed(page), "run: make docs"
