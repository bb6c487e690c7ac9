"""The layout's rules, and the installed package."""

import ast
import importlib
import json
import os
import shutil
import subprocess
import sys
import zipfile

import networkx as nx
import pytest
from support import CASES, PAPER, ROOT

LAYERS = ["dp", "lpmodels", "validation", "leadtime"]


SUBPACKAGES = ["disk", "tables", "scenario", "model", "engines", "results", "solving", "files"]
SUBPACKAGES += ["studies", "catalogue", "logs", "paper", "present", "cli"]
ENGINES = ["stored", "reduction", "fluid", "swept"]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}


def imports_of(module):
    """Every module that it names, also inside functions and for type checking."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, module
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


def rank(module):
    layer, *rest = module.split(".")
    if layer != "leadtime":
        return LAYERS.index(layer), 0
    # The front door, `import leadtime`, reaches all but the command line. The course is one of its users.
    order = ["name_clashes", "reexports", *SUBPACKAGES[:-1], "", "course", "cli", "__main__"]
    return LAYERS.index(layer), order.index(rest[0] if rest else "")


def test_imports_run_one_way():
    for module in MODULES:
        found = set(imports_of(module))
        assert [name for name in found & MODULES.keys() if rank(name) > rank(module)] == [], module
        outside = {name.split(".")[0] for name in found}
        assert not outside & {"stormpy", "quantecon", *(["pyomo"] if module.startswith("dp") else [])}, module
        assert "highspy" not in outside or module == "lpmodels.highs"


def test_imports_have_no_cycle():
    edges = [(module, name) for module in MODULES for name in imports_of(module) if name in MODULES]
    assert list(nx.simple_cycles(nx.DiGraph(edges))) == []


def test_each_engine_has_the_same_parts_and_uses_only_those_before_it():
    for at, engine in enumerate(ENGINES):
        assert {f"leadtime.engines.{engine}.{part}" for part in ("engine", "policy")} <= MODULES.keys()
        own = [module for module in MODULES if module.startswith(f"leadtime.engines.{engine}.")]
        later = tuple(f"leadtime.engines.{name}." for name in ENGINES[at + 1 :])
        assert [name for module in own for name in imports_of(module) if name.startswith(later)] == []


@pytest.mark.slow
def test_a_solution_loads_no_solver(tmp_path):
    done = python("-c", "import sys, leadtime.results.solution; print(*sys.modules)", folder=tmp_path)
    loaded = set(done.stdout.split())
    assert "leadtime.results.solution" in loaded, done.stderr
    solvers = {"dp.induction", "validation.proof", "lpmodels.highs", "lpmodels.constrained", "lpmodels.columns"}
    assert solvers <= MODULES.keys()
    assert not loaded & solvers


@pytest.mark.slow
def test_no_text_or_list_is_multiplied_by_a_condition():
    def is_condition(node):
        is_not = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return is_not or isinstance(node, ast.Compare | ast.BoolOp) or ast.unparse(node).startswith("bool(")

    def is_sequence(node):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return is_text or isinstance(node, ast.JoinedStr | ast.List | ast.Tuple)

    def products_in(source):
        products = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.BinOp))
        return [ast.unparse(node) for node in products if is_sequence(node.left) and is_condition(node.right)]

    assert products_in('"s" * (count > 1)')
    assert [found for path in MODULES.values() for found in products_in(path.read_text(encoding="utf-8"))] == []


def python(*arguments, folder, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dp", "validation"])
def test_a_users_file_with_one_of_our_names(tmp_path, name):
    script = f"import leadtime; print(round(leadtime.solve(leadtime.load({str(PAPER)!r})).profit, 2))"
    for file in (f"{name}.py", "other.py"):
        (tmp_path / file).write_text(script)
    assert python(f"{name}.py", folder=tmp_path).stdout == "319.8\n"
    assert "319.798285" in python("-m", "leadtime", "solve", PAPER, folder=tmp_path).stdout
    assert f"{name}.py hides the package '{name}'" in python("other.py", folder=tmp_path).stderr.splitlines()[-1]


@pytest.mark.slow
def test_a_damaged_cache_of_compiled_loops_is_replaced(tmp_path):
    arguments = "-m", "leadtime", "solve", CASES / "periods-10000.toml", "--method", "dp", "--json"
    for ending, size in (("nothing", 0), ("nbi", 0), ("nbc", 50)):
        damaged = list(tmp_path.rglob(f"*.{ending}"))
        assert damaged or ending == "nothing"
        for path in damaged:
            path.write_bytes(path.read_bytes()[:size])
        done = python(*arguments, folder=tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
        assert json.loads(done.stdout)["certificate"]["ok"], done.stderr
    assert all(path.stat().st_size for path in tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_a_cache_that_names_a_class_of_an_earlier_version_is_replaced(tmp_path):
    script = """
from typing import NamedTuple
from dp.compiled import compiled
class NAME(NamedTuple):
    count: int
def loop(terms):
    return terms.count + 1
print(compiled(loop)(NAME(2)))
"""
    for name in ("Before", "Renamed"):
        (tmp_path / "script.py").write_text(script.replace("NAME", name))
        done = python("script.py", folder=tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
        assert done.stdout == "3\n", done.stderr


@pytest.mark.parametrize("layer", LAYERS)
def test_every_public_name_exists(layer):
    package = importlib.import_module(layer)
    assert not [name for name in package.__all__ if isinstance(getattr(package, name), type(sys))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], {"numpy", "pydantic", "rich"}), (["solve", PAPER], {"numba", "pyomo", "matplotlib", "networkx"})],
)
def test_small_jobs_skip_heavy_imports(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "leadtime", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rsplit("|", 1)[-1].strip() for line in log.splitlines()}
    assert "typer" in imported
    assert not imported & unwanted


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    source, unpacked = tmp_path / "source", tmp_path / "unpacked"
    for name in LAYERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(unpacked)
    assert all((unpacked / name / "py.typed").exists() for name in LAYERS)
    # `python -m` looks in the working folder first, so this runs the wheel's copy.
    for arguments in (["init"], ["solve", PAPER, "--proof", "proof"], ["report", "scenario.toml", "--json"]):
        done = subprocess.run([sys.executable, "-m", "leadtime", *arguments], cwd=unpacked, capture_output=True)
        assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["certificate"]["ok"]
    done = python("-m", "leadtime", "course", tmp_path / "course", folder=unpacked)
    assert done.returncode == 0, done.stderr
    lessons = {path.name for path in (ROOT / "leadtime/course/lessons").iterdir() if path.is_file()} - {"ruff.toml"}
    assert {path.name for path in (tmp_path / "course").iterdir()} == lessons
    cells = json.loads((tmp_path / "course/1-two-periods.ipynb").read_text("utf-8"))["cells"]
    script = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    script.append("print(check_answer('1.4', 0).status, leadtime.__file__)")
    done = python("-c", "\n".join(script), folder=tmp_path / "course", PYTHONPATH=str(unpacked), MPLBACKEND="agg")
    assert f"wrong {unpacked}" in done.stdout, done.stderr
