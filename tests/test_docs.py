"""The README, the manual and the examples run as written."""

import inspect
import re
import subprocess
import sys

import pytest

import gpu_vr as vr
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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


def test_the_api_page_has_every_name_and_argument():
    text = (ROOT / "docs/api.md").read_text()
    public = {name: getattr(module, name) for module in (vr, vr.models) for name in module.__all__}
    for name, value in public.items():
        arguments = inspect.signature(value).parameters if callable(value) and not name.endswith("Error") else ()
        assert [word for word in (name, *arguments) if word[0] != "_" and word not in text] == []
