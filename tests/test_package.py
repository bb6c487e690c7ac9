"""The layout's rules, and the installed package."""

import ast
import importlib
import json
import shutil
import subprocess
import sys
import zipfile

import pytest
from support import PAPER, ROOT

LAYERS = ["dp", "lpmodels", "validation", "leadtime"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    barred = {*LAYERS[LAYERS.index(layer) + 1 :], "stormpy", "quantecon", *(["pyomo"] if layer == "dp" else [])}
    for path in (ROOT / layer).rglob("*.py"):
        found = set(imports_of(path))
        assert not found & barred, path
        assert "highspy" not in found or path == ROOT / "lpmodels/highs.py"


@pytest.mark.parametrize("layer", LAYERS)
def test_every_public_name_exists(layer):
    package = importlib.import_module(layer)
    assert not [name for name in package.__all__ if isinstance(getattr(package, name), type(sys))]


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
    for arguments in (["init"], ["report", "scenario.toml", "--json"]):
        done = subprocess.run([sys.executable, "-m", "leadtime", *arguments], cwd=unpacked, capture_output=True)
        assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["certificate"]["ok"]
