"""Every code block, notebook and example runs, and prints what the docs show."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support import EXAMPLES, ROOT

import leadtime
from leadtime.cli import app

PAGES = [ROOT / "README.md", EXAMPLES / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_console(cli, block):
    for entry in block.replace("\\\n", " ").split("$ ")[1:]:
        line, *shown = entry.splitlines()
        if line == "python3 run.py test":  # this suite; CI runs it by that command
            assert line in (ROOT / ".ci/run").read_text()
            continue
        program, *arguments = shlex.split(line.replace("python3 run.py", "leadtime"), comments=True)
        assert program == "leadtime"
        output = cli(*arguments, status=int("# exit status 1" in line)).output
        for text in shown:
            assert text.removesuffix("...").rstrip() in output


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page(cli, page):
    shutil.copytree(EXAMPLES, "examples")
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert language in ("console", "python", "toml")
        if language == "console":
            run_console(cli, block)
        elif language == "python":
            exec(block, names)
        else:
            name = block.splitlines()[0].removeprefix("# ")
            Path(name).write_text(block)
            leadtime.load(name)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_reference_lists_every_command_and_key():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    tables = [leadtime.Scenario, leadtime.Costs, leadtime.CustomerClass, leadtime.Constraint, leadtime.Willingness]
    names = [command.callback.__name__ for command in app.registered_commands]
    names += [name for table in tables for name in table.model_fields]
    assert [name for name in names if not re.search(rf"`\[*{name}\]*`", text)] == []


@pytest.mark.parametrize("path", sorted((EXAMPLES / "course").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_has_a_picture_and_an_exercise(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    assert all(any(title in cell.source for cell in notebook.cells) for title in ("## Exercise", "## Answer"))


@pytest.mark.parametrize(("name", "proofs"), [("custom_constraints", 4), ("custom_dynamics", 1)])
def test_an_example_script(capsys, name, proofs):
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out.count("\nPROVEN") == proofs
