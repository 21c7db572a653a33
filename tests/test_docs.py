"""The examples in the manual run as written."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from jaxroi.cli import main

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize("page", ["cli.md", "python.md", "groups.md", "architecture.md"])
def test_examples_run(page, face, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(face).save("photo.jpg")
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", (DOCS / page).read_text(), re.DOTALL | re.MULTILINE)
    assert blocks
    names = {"__name__": __name__}
    for language, text in blocks:
        if language == "python":
            exec(text, names)
            continue
        for program, *arguments in map(shlex.split, text.splitlines()):
            if program == "jaxroi":
                assert main(arguments) == 0
            else:
                subprocess.run([sys.executable, *arguments], check=True)


def test_links_between_pages_lead_somewhere():
    for page in [*DOCS.glob("*.md"), DOCS.parent / "README.md"]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], page.name
