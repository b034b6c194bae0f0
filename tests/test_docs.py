"""The manual is true: its examples run, its links lead somewhere and its tables match the code."""

import re
import tomllib
from pathlib import Path

import pytest

import cpbackend as cpb
from docs.generate import DOCS, LESSONS, PARTS, faults, refreshed
from docs.transcript import ROOT, differences, replayed

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def read(page):
    return page.read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each([page for page in PAGES if page not in LESSONS])  # make test-examples runs those
def test_the_examples_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not differences(read(page), replayed(page)), "run: make docs"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("```python\nprint(2008, 0.501)\n```\n\n```text\n2008   0.5\n```\n", ""),
        ("```python\nprint(2009, 0.5)\n```\n\n```text\n2008 0.5\n```\n", "+2009 0.5"),
        ("```python\nprint(2008, 0.7)\n```\n\n```text\n2008 0.5\n```\n", "+2008 0.7"),
        ("```console\n$ echo step\nbend\n```\n", "+step"),
        ("![A figure](figure.png)\n", "No example draws figure.png"),
    ],
)
def test_a_stale_page_is_noticed(text, fault, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (page := tmp_path / "page.md").write_text(text)
    found = faults(page)
    assert fault in found if fault else not found


@each(PAGES)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", read(page), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_page_can_be_reached_from_the_readme():
    linked = {Path(path) for path in re.findall(r"\]\((?!https?:)([^)#]*)", read(PAGES[0]))}
    assert {page.relative_to(ROOT) for page in PAGES[1:]} <= linked


@pytest.mark.parametrize("page", PARTS)
def test_generated_tables_are_current(page):
    assert read(DOCS / page) == refreshed(page), "run: make docs"


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["version"]
    assert cpb.__version__ == version
    assert f"\nversion: {version}\n" in read(ROOT / "CITATION.cff")
    assert re.search(r"^## (\d.*)", read(ROOT / "CHANGELOG.md"), flags=re.MULTILINE)[1] == version
