"""The README, the manual and the examples run as written."""

import inspect
import re
import subprocess
import sys

import pytest

import gpu_vr as vr
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = {name: getattr(module, name) for module in (vr, vr.models) for name in module.__all__}
RUN_OPTIONS = {"seed", "device", "dtype", "threads", "progress", "client"}  # one table has them for every solver
SHARES_ARGUMENTS_WITH = {
    "delta": "expectation",
    "greeks": "expectation",
    "distribution": "expectation",
    "MultilevelEstimate": "Estimate",
}


def code_of(path):
    text = path.read_text()
    return text if path.suffix == ".py" else "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))


@pytest.mark.parametrize(
    "path", [*filter(code_of, PAGES), *sorted(ROOT.glob("examples/*.py"))], ids=lambda path: path.name
)
def test_code_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    (tmp_path / "page.py").write_text(code_of(path))
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "±" in done.stdout, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def code_words(text):
    """The identifiers that a page sets as code."""
    return set(re.findall(r"[A-Za-z_]\w*", " ".join(re.findall(r"`([^`]+)`", text))))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_api_page_has_every_name_and_argument(name):
    """An argument counts only on a line that shows a call of this name, or in a table that the line refers to."""
    text = (ROOT / "docs/api.md").read_text()
    assert name in code_words(text)
    if not callable(PUBLIC[name]) or name.endswith("Error"):
        return
    lines = text.splitlines()

    def words_beside(name):
        # A result's fields are in its row of the table of results.
        pattern = rf"[`.]{name}\(|^\| (`\w+`(, | or ))*`{name}`"
        return code_words("\n".join(line for line in lines if re.search(pattern, line)))

    shown = words_beside(name)
    if name in SHARES_ARGUMENTS_WITH:
        shown |= words_beside(SHARES_ARGUMENTS_WITH[name])
    if PUBLIC[name].__module__.startswith("gpu_vr._solvers"):
        shown |= RUN_OPTIONS & set(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE))
    arguments = inspect.signature(PUBLIC[name]).parameters
    assert [argument for argument in arguments if not argument.startswith("_") and argument not in shown] == []


def test_the_architecture_page_names_files_that_exist():
    paths = re.findall(r"`(\w+/[\w/]*\.\w+)`", (ROOT / "docs/architecture.md").read_text())
    assert len(paths) > 40
    assert [path for path in paths if not ((ROOT / path).exists() or (ROOT / "gpu_vr" / path).exists())] == []
