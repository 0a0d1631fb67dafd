"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import shlex

import matplotlib
import pytest
from helpers import TESTS

from cqdds._cli import main

PAGES = [TESTS.parent / "README.md", *sorted((TESTS.parent / "docs").glob("*.md"))]
matplotlib.use("agg")


def blocks(page):
    return re.findall(
        r"^```(python|console)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples(page, in_tmp_path):
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "console":
            for command in re.findall(r"^\$ cqdds (.*)", code, re.M):
                assert main(shlex.split(command)) == 0, command
        elif file_name := re.match(r"# (\w+\.py)\n", code):
            (in_tmp_path / file_name[1]).write_text(code)
        else:
            exec(compile(code, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
