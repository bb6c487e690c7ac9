"""Runs leadtime from a checkout, setting up .venv first. Needs only Python 3.11 or later.

python3 run.py solve examples/paper.toml    any leadtime command
python3 run.py test [PYTEST OPTIONS]
python3 run.py lint                         ruff and mypy
python3 run.py docs                         the manual as a site, in build/site
python3 run.py benchmarks [PART]
python3 run.py setup [PIP OPTIONS]          installs what test, lint and docs need, in one go
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {
    "test": [["pytest", "-n", "auto", "--maxprocesses", "4"]],
    "lint": [["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"]],
    "docs": [
        [
            "sphinx",
            "--fail-on-warning",
            "--fresh-env",
            "--quiet",
            "-c",
            "docs",
            "-d",
            "build/doctrees",
            ".",
            "build/site",
        ]
    ],
    "benchmarks": [["benchmarks"]],
}


def set_up(extras: list[str], pip_options: list[str]) -> None:
    """Installs the checkout with its extras, unless that was done for this pyproject.toml in this place."""
    stamps = [ENVIRONMENT / f"installed-{extra}" for extra in ["", *extras]]
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if all(stamp.exists() and stamp.read_text() == wanted for stamp in stamps):
        return
    print(f"Setting up {ENVIRONMENT} ...", file=sys.stderr)
    if not any(ENVIRONMENT.glob("installed-*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    target = f".[{','.join(extras)}]" if extras else "."
    install = [str(PYTHON), "-m", "pip", "install", "--quiet", *pip_options, "-e", target]
    if subprocess.call(install, cwd=ROOT, stdout=sys.stderr):
        sys.exit("pip could not install leadtime; its messages are above")
    for stamp in stamps:
        stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("leadtime needs Python 3.11 or later")
    if arguments[:1] == ["setup"]:
        set_up(["test", "lint", "docs"], arguments[1:])
        return 0
    task = arguments[0] if arguments and arguments[0] in TASKS else ""
    set_up([task] if task else [], [])
    if not task:
        return subprocess.call([PYTHON, "-m", "leadtime", *arguments])
    return max(abs(subprocess.call([PYTHON, "-m", *step, *arguments[1:]], cwd=ROOT)) for step in TASKS[task])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
