"""The manual's examples run and print what it shows, its links lead somewhere, and it is whole.

A comment on the line before a block says what to do with it: `not run`; `file: NAME` saves it;
`output` shows lines that the latest block of commands printed, with `...` for those left out.
"""

import re
import shlex
import subprocess
import sys

import pytest
import yaml

import selfheal
import selfheal.gym
from docs import cli_page
from selfheal.results.incidents import Incident
from selfheal.results.summary import Summary
from tests.support import ROOT, cli

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(
    r"(?:<!-- (?P<note>[^>]*?) -->\n)?^```(?P<language>\w*)\n(?P<code>.*?)^```", re.M | re.S
)


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Each is ("python", code), ("sh", commands), ("output", text) or (a file's name, its text)."""
    for block in BLOCK.finditer(read(page)):
        note, code = block["note"] or "", block["code"]
        if note.startswith("file: "):
            yield note.removeprefix("file: "), code
        elif note == "output":
            yield "output", code
        elif note == "not run":
            continue
        elif block["language"] == "python":
            yield "python", code
        elif block["language"] == "sh":
            lines = code.replace("\\\n", " ").splitlines()
            if commands := [line for line in lines if line.startswith("selfheal ")]:
                yield "sh", [shlex.split(line, comments=True)[1:] for line in commands]


def words_by_line(text):
    """A table's spacing depends on the terminal, so only the words are compared."""
    return [line.split() for line in text.splitlines() if line.strip(" .─")]


def printed_by(command, folder):
    done = cli(*command, cwd=folder)
    assert done.returncode == 0, f"{command}\n{done.stderr}"
    return done.stderr + done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path):
    program = ""  # the page's Python blocks since its last command, which share their names
    printed = ""
    for kind, content in [*examples(page), ("end", "")]:
        if kind == "python":
            program += content
            continue
        if program:
            done = subprocess.run(
                [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
            )
            assert done.returncode == 0, f"{program}\n{done.stderr}"
            program, printed = "", done.stdout
        if kind == "sh":
            printed = "".join(printed_by(command, tmp_path) for command in content)
        elif kind == "output":
            lines = words_by_line(printed)
            assert [line for line in words_by_line(content) if line not in lines] == [], printed
        elif kind != "end":
            (tmp_path / kind).parent.mkdir(exist_ok=True)
            (tmp_path / kind).write_text(content, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", BLOCK.sub("", read(page))):
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(file), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], target


def test_the_navigation_and_the_contents_list_every_page_in_one_order():
    navigation = re.findall(
        r"docs/([\w-]+\.md)", str(yaml.safe_load(read(ROOT / "mkdocs.yml"))["nav"])
    )
    contents = re.findall(r"\]\(([\w-]+\.md)\)", read(DOCS / "index.md"))
    assert navigation == ["index.md", *contents]
    assert sorted(navigation) == [page.name for page in PAGES[1:]]


@pytest.mark.parametrize("package", [selfheal, selfheal.gym], ids=lambda p: p.__name__)
def test_the_python_reference_has_every_public_name(package):
    page = read(DOCS / "python.md")
    rendered = re.findall(rf"^::: {package.__name__}\.(\w+)$", page, re.M)
    assert sorted(rendered) == sorted(package.__all__)
    assert set(rendered) <= set(re.findall(r"^\| `(\w+)", page, re.M)), "each needs a row too"


@pytest.mark.parametrize(
    ("heading", "model"), [("An incident's figures", Incident), ("The summary", Summary)]
)
def test_the_tables_of_results_have_just_the_fields_that_are_saved(heading, model):
    section = read(DOCS / "results.md").partition(f"# {heading}\n")[2]
    table = re.search(r"^\| field .*?\n\n", section, re.M | re.S)[0]
    names = " ".join(row.split("|")[1] for row in table.strip().splitlines())
    assert sorted(re.findall(r"`(\w+)`", names)) == sorted(model.model_fields)


def test_the_command_line_reference_is_current():
    page = read(cli_page.PAGE)
    assert page == cli_page.page(), "run: python -m docs.cli_page"
    assert sorted(re.findall(r"\[`(\w+)`\]\(#\1\)", page)) == sorted(cli_page.COMMANDS)


def test_the_pages_that_the_source_names_exist():
    source = "".join(read(path) for path in (ROOT / "selfheal").rglob("*.py"))
    assert set(re.findall(r"docs/([\w-]+\.md)", source)) <= {page.name for page in PAGES}
