#!/usr/bin/env python3
"""Sets up .venv on first use, then runs lcrt-std with the arguments given, or a task: test, lint, docs or refresh."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# Each task's extra in pyproject.toml, and its commands. Further arguments go to the last command.
TASKS = {
    "test": ("test", ["-m pytest -q -n auto --dist loadgroup"]),
    "lint": ("dev", ["-m ruff check .", "-m ruff format --check .", "-m mypy"]),
    "docs": ("docs", ["-m mkdocs build --strict"]),
    "refresh": ("test", ["tests/pages.py"]),
}


def set_up(extra: str) -> None:
    stamp = ENVIRONMENT / f"installed-{extra}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print("Installing into .venv; this takes a minute or two, once.", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    install = [PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]"]
    if subprocess.call(install, cwd=ROOT, stdout=sys.stderr):
        sys.exit("The installation failed; pip's messages are above.")
    stamp.write_text(wanted)


def run_task(name: str, arguments: list[str]) -> int:
    """Runs every command, so that one call shows all the faults, and returns the first failure's code."""
    extra, lines = TASKS[name]
    set_up(extra)
    commands = [[PYTHON, *line.split()] for line in lines]
    commands[-1] += arguments
    codes = [subprocess.call(command, cwd=ROOT) for command in commands]
    return next(filter(None, codes), 0)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("lcrt_std needs Python 3.11 or later.")
    if sys.argv[1:] and sys.argv[1] in TASKS:
        sys.exit(run_task(sys.argv[1], sys.argv[2:]))
    set_up("test")
    sys.exit(subprocess.call([PYTHON, "-m", "lcrt_std", *sys.argv[1:]]))
