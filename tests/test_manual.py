"""The README, the docs and the notebooks run as they are written."""

import re
import shlex
import warnings

import pytest
from click.testing import CliRunner
from conftest import ROOT

from rnxr.cli import main

pytestmark = pytest.mark.slow
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?```(python|sh)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, in_temporary_folder):
    names, blocks = {"__name__": "__main__"}, BLOCK.findall(page.read_text("utf-8"))
    for excuse, language, code in blocks:
        if language == "python":
            program = compile(code, page.name, "exec")
            if not excuse:
                with warnings.catch_warnings():
                    warnings.filterwarnings("error", "The span|Truncation|All particles")
                    exec(program, names)
        elif not excuse:
            for arguments in re.findall(r"(?:^|bin/)rnxr (.*)", code, re.MULTILINE):
                outcome = CliRunner().invoke(main, shlex.split(arguments))
                assert outcome.exit_code == 0, outcome.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_at_small_sizes(path, in_temporary_folder):
    nbformat = pytest.importorskip("nbformat", reason="needs the extra 'notebooks'")
    nbclient = pytest.importorskip("nbclient", reason="needs the extra 'notebooks'")

    def pictures(notebook):
        return sum("image/png" in out.get("data", ()) for cell in notebook.cells for out in cell.get("outputs", ()))

    notebook, folder = nbformat.read(path, 4), in_temporary_folder / "notebooks"
    stored = pictures(notebook)
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    sizes.source += "\n" + notebook.metadata["small_sizes"]
    folder.mkdir()
    nbclient.execute(notebook, cwd=folder, timeout=600)
    assert pictures(notebook) == stored > 0
