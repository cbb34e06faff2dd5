#!/usr/bin/env python3
"""Sets up .venv on first use, then runs lcrt-std with the arguments given, or the tests with `test`."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def set_up() -> None:
    stamp = ENVIRONMENT / "installed"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print("Installing into .venv; this takes a minute or two, once.", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    install = [PYTHON, "-m", "pip", "install", "--quiet", "--editable", ".[test]"]
    if subprocess.call(install, cwd=ROOT, stdout=sys.stderr):
        sys.exit("The installation failed; pip's messages are above.")
    stamp.write_text(wanted)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("lcrt_std needs Python 3.11 or later.")
    set_up()
    if sys.argv[1:2] == ["test"]:
        sys.exit(
            subprocess.call(
                [PYTHON, "-m", "pytest", "-q", "-n", "auto", "--dist", "loadgroup", *sys.argv[2:]], cwd=ROOT
            )
        )
    sys.exit(subprocess.call([PYTHON, "-m", "lcrt_std", *sys.argv[1:]]))
