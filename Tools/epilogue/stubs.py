"""Merge Misc/stubs into a copy of mypy's typeshed.

Type checkers take the standard library's stubs from one place only, so new
names in sys or builtins cannot be shipped as a package.
"""

import re
import shutil
from pathlib import Path

import venvs
from common import BUILD, ROOT, BuildError, say, show
from config import Config

TYPESHED = BUILD / "typeshed"
# A class with this comment adds members to the existing class of that name.
EXTENSION = re.compile(r"^class (\w+):  # extends\n((?:    .*\n)+)", re.M)


def merge(existing: str, additions: str) -> str:
    for name, members in EXTENSION.findall(additions):
        header = re.search(rf"^class {name}\b.*:.*\n", existing, re.M)
        if header is None:
            raise BuildError(f"typeshed has no class {name} to extend.")
        existing = existing[:header.end()] + members + existing[header.end():]
    return existing + "\n" + EXTENSION.sub("", additions)


def typeshed(config: Config) -> Path:
    venv = venvs.prepare(config, "lint").parents[1]
    shutil.rmtree(TYPESHED, ignore_errors=True)
    shutil.copytree(next(venv.glob("lib/*/site-packages/mypy/typeshed")),
                    TYPESHED)
    library = TYPESHED / "stdlib"
    for stub in (ROOT / "Misc" / "stubs").glob("*.pyi"):
        target = library / stub.name
        if (library / stub.stem).is_dir():
            target = library / stub.stem / "__init__.pyi"
        if target.exists():
            target.write_text(merge(target.read_text(), stub.read_text()))
        else:
            shutil.copyfile(stub, target)
            with (library / "VERSIONS").open("a") as versions:
                versions.write(f"{stub.stem}: 3.13-\n")
    say(f"Wrote {show(TYPESHED)}")
    return TYPESHED
