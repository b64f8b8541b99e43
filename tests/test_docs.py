"""The docs' examples run, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest

from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"(?:<!-- (?P<note>[^>]*?) -->\n)?^```(?P<language>\w*)\n(?P<code>.*?)^```", re.M | re.S
)


def examples(page):
    """Each is ("python", code), ("selfheal", arguments) or (a file's name, its text)."""
    for block in BLOCK.finditer(page.read_text()):
        note, code = block["note"] or "", block["code"]
        if note.startswith("file: "):
            yield note.removeprefix("file: "), code
        elif note == "not run":
            continue
        elif block["language"] == "python":
            yield "python", code
        elif block["language"] == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("selfheal "):
                    yield "selfheal", shlex.split(line, comments=True)[1:]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path):
    program = ""  # the page's Python blocks since its last command, which share their names
    for kind, content in [*examples(page), ("end", "")]:
        if kind == "python":
            program += content
            continue
        if program:
            done = subprocess.run(
                [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
            )
            assert done.returncode == 0, f"{program}\n{done.stderr}"
            program = ""
        if kind == "selfheal":
            done = cli(*content, cwd=tmp_path)
            assert done.returncode == 0, f"{content}\n{done.stderr}"
        elif kind != "end":
            (tmp_path / kind).write_text(content)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", BLOCK.sub("", page.read_text())):
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], target
