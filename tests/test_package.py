import re
import subprocess
import sys
from pathlib import Path

import pytest

import gpuvar

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [name for name in gpuvar.__all__ if name != "__version__"]
BLOCK = re.compile(r"(?<!<!-- needs a GPU -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_importing_every_name_loads_no_optional_library_and_compiles_nothing(tmp_path):
    script = (
        "from gpuvar import *; import sys; from gpuvar.engines.cpu.grow import grow_trees; "
        "optional = {'cupy', 'cuml', 'distributed', 'matplotlib', 'treelite', 'polars'}; "
        "print(sorted(optional & set(sys.modules)), grow_trees.signatures)"
    )
    assert run(sys.executable, "-c", script, cwd=tmp_path).strip() == "[] []"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    run(sys.executable, "-c", "\n".join(BLOCK.findall(page.read_text())), cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_docs_resolve(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in PUBLIC if name not in page] == []


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_outside_the_checkout_with_only_its_core_dependencies(source, tmp_path):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT, cwd=tmp_path)
        [package] = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    run(tmp_path / "env/bin/pip", "install", "--quiet", "--no-compile", package, cwd=tmp_path)
    assert "estimate" in run(tmp_path / "env/bin/gpuvar", "demo", cwd=tmp_path)
    assert list((tmp_path / "env").glob("lib/*/site-packages/gpuvar/engines/cuda/*.cu"))
