"""Every example in the manual runs, and every link between its pages leads somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = """
try:
    __import__("sae_bridge.cli").cli.main({!r})
except SystemExit as stop:
    assert not stop.code, {!r}
"""


def name(page):
    return str(page.relative_to(ROOT))


def script(page):
    """A page's Python blocks and sae-bridge commands, in their order."""
    parts = []
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            parts.append(code)
            continue
        lines = [line for line in code.replace("\\\n", " ").splitlines() if line.startswith("sae-bridge ")]
        parts += [COMMAND.format(shlex.split(line, comments=True)[1:], line) for line in lines]
    return "\n".join(parts)


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=name)
def test_examples_run(page, tmp_path, request):
    code, folder = script(page), tmp_path / "work"
    folder.mkdir()
    if "../shared" in code:
        (tmp_path / "shared").symlink_to(request.getfixturevalue("shared"))
    if re.search(r"cross_check|check-r|validate|Rscript", code):
        request.getfixturevalue("rscript")
    (tmp_path / "page.py").write_text(code, encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, "../page.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    # An export is meant to warn that it holds the records.
    assert not re.findall(r"Warning(?!.* holds the input's records).*", done.stderr)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
