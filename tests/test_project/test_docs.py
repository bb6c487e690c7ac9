"""Every code block and example runs, and prints what the docs show. test_course.py runs the notebooks."""

import doctest
import importlib
import inspect
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from support import EXAMPLES, ROOT

import leadtime
from leadtime.cli import app

PAGES = [ROOT / "README.md", EXAMPLES / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for package in ("leadtime", "dp", "lpmodels", "validation")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page(cli, page, capsys):
    shutil.copytree(EXAMPLES, "examples")
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert language in ("console", "python", "toml", "diff", "text")
        if language == "console":
            run_console(cli, block)
        elif language == "python":
            capsys.readouterr()
            exec(block, names)
            if shown := block.partition("# prints:")[2]:
                assert capsys.readouterr().out.split() == shown.replace("#", "").split()
        elif language == "toml":  # test_walk_throughs.py applies the diffs
            name = block.splitlines()[0].removeprefix("# ")
            Path(name).write_text(block)
            leadtime.load(name)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_readmes_commands_work_in_cmd_exe_too():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    commands = re.findall(r"^\$ (.*)", text, re.MULTILINE) + re.findall(r"`((?:python3|pip|leadtime) [^`]+)`", text)
    assert "python3 run.py test" in commands
    # cmd.exe has no single quotes, comments or backslash continuations, and the two shells expand different signs.
    assert [command for command in commands if re.search(r"['#\\$%^`*~;]", command)] == []
    assert "On Windows, write `py` for `python3`." in " ".join(text.split())


def test_the_reference_lists_every_command_and_key():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    tables = [leadtime.Scenario, leadtime.Costs, leadtime.CustomerClass, leadtime.Constraint, leadtime.Willingness]
    names = [command.callback.__name__ for command in app.registered_commands]
    names += [name for table in tables for name in table.model_fields]
    assert [name for name in names if not re.search(rf"`\[*{name}\]*`", text)] == []


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_a_docstring(cli, module):
    shutil.copytree(EXAMPLES, "examples")
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert (failed, attempted > 0) == (0, True)


def test_the_table_of_methods_is_what_the_engines_declare():
    script = runpy.run_path(str(ROOT / "docs/method_table.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["updated_page"](), "run docs/method_table.py"


@pytest.mark.parametrize("package", ["leadtime", "dp", "lpmodels", "validation"])
def test_every_public_name_explains_its_arguments_and_result(package):
    module = importlib.import_module(package)
    for member in filter(callable, (getattr(module, name) for name in module.__all__)):
        text, names = member.__doc__, list(getattr(member, "model_fields", ()))
        assert text and not text.startswith(f"{member.__name__}("), member
        if inspect.isfunction(member):
            signature = inspect.signature(member)
            names = list(signature.parameters)
            assert ("Returns:" in text) == (signature.return_annotation is not None), member
        assert [name for name in names if f" {name}: " not in text] == [], member


@pytest.mark.slow
@pytest.mark.parametrize(("name", "proofs"), [("custom_constraints", 4), ("custom_dynamics", 1)])
def test_an_example_script(capsys, name, proofs):
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out.count("\nPROVEN") == proofs
