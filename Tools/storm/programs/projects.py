"""What pip and pre-commit work on.  Usage: projects.py NAME"""

import subprocess
import sys
import zipfile
from pathlib import Path

MODULES = 3000
HOOK = """\
repos:
- repo: local
  hooks:
  - {id: ready, name: <ready>, entry: "true", language: system}
  - {id: slow, name: slow, entry: "sh -c 'exec sleep 60'", language: system}
"""


def make_wheel() -> None:
    info = "big-1.dist-info"
    with zipfile.ZipFile("big-1-py3-none-any.whl", "w") as wheel:
        for number in range(MODULES):
            wheel.writestr(f"big/m{number}.py", "def f(): pass\n" * 20)
        wheel.writestr(f"{info}/METADATA",
                       "Metadata-Version: 2.1\nName: big\nVersion: 1\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\n"
                       "Root-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/RECORD", "")


def check_wheel() -> None:
    if len(list(Path().glob("target/big/*.py"))) not in (0, MODULES):
        sys.exit("a part of the package was installed")


def make_repository() -> None:
    Path(".pre-commit-config.yaml").write_text(HOOK)
    Path("work").write_text("staged\n")
    for command in ["init", "-q"], ["add", "work", ".pre-commit-config.yaml"]:
        subprocess.run(["git", *command], check=True)
    Path("work").write_text("not staged\n")


def check_repository() -> None:
    if Path("work").read_text() != "not staged\n":
        sys.exit("the change that was not staged has gone")


if __name__ == "__main__":
    globals()[sys.argv[1]]()
