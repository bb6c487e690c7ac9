"""Runs leadtime from a checkout, setting up .venv first. Needs only Python 3.11 or later.

python3 run.py solve examples/paper.toml    any leadtime command
python3 run.py test [PYTEST OPTIONS]
python3 run.py lint                         ruff and mypy
python3 run.py docs                         the manual as a site, in build/site
python3 run.py benchmarks [PART]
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


def set_up(extra: str) -> None:
    """Installs the checkout with an extra, unless that was done for this pyproject.toml in this place."""
    stamp = ENVIRONMENT / f"installed-{extra}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Setting up {ENVIRONMENT} ...", file=sys.stderr)
    if not any(ENVIRONMENT.glob("installed-*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    target = f".[{extra}]" if extra else "."
    install = subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", "-e", target], cwd=ROOT, stdout=sys.stderr)
    if install.returncode:
        sys.exit("pip could not install leadtime; its messages are above")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("leadtime needs Python 3.11 or later")
    task = arguments[0] if arguments and arguments[0] in TASKS else ""
    set_up(task)
    if not task:
        return subprocess.call([PYTHON, "-m", "leadtime", *arguments])
    return max(abs(subprocess.call([PYTHON, "-m", *step, *arguments[1:]], cwd=ROOT)) for step in TASKS[task])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
