"""Write a typeshed that knows Epilogue's names, for mypy or Pyright.

Type checkers take the standard library's stubs from one place only, so new
names in sys or builtins cannot be shipped as a package.
"""

import argparse
import importlib.util
import re
import shutil
import sys
import tempfile
from pathlib import Path

STUBS = Path(__file__).with_name("stubs")
MARKER = "written-by-epilogue"
# Where each checker's package keeps its copy.
COPIES = {"mypy": "typeshed", "pyright": "dist/dist/typeshed-fallback"}
# A class with this comment adds members to the existing class of that name.
EXTENSION = re.compile(r"^class (\w+):  # extends\n((?:    .*\n)+)", re.M)


def merge(existing: str, additions: str) -> str:
    for name, members in EXTENSION.findall(additions):
        header = re.search(rf"^class {name}\b.*:.*\n", existing, re.M)
        if header is None:
            raise ValueError(f"typeshed has no class {name} to extend.")
        existing = existing[:header.end()] + members + existing[header.end():]
    return existing + "\n" + EXTENSION.sub("", additions)


def installed_typeshed() -> Path:
    for package, name in COPIES.items():
        if (spec := importlib.util.find_spec(package)) and spec.origin:
            if (path := Path(spec.origin).parent / name).is_dir():
                return path
    raise ValueError("neither mypy nor pyright is installed for this "
                     "interpreter. Install one, or pass --typeshed.")


def add_stubs(library: Path) -> None:
    for stub in STUBS.glob("*.pyi"):
        target = library / stub.name
        if (library / stub.stem).is_dir():
            target = library / stub.stem / "__init__.pyi"
        if target.exists():
            target.write_text(merge(target.read_text("utf-8"),
                                    stub.read_text("utf-8")), "utf-8")
        else:
            shutil.copyfile(stub, target)
            with (library / "VERSIONS").open("a", encoding="utf-8") as file:
                file.write(f"{stub.stem}: 3.0-\n")


def write(source: Path, target: Path) -> None:
    if not (source / "stdlib" / "VERSIONS").exists():
        raise ValueError(f"{source} is not a typeshed.")
    if (source / MARKER).exists():
        raise ValueError(f"{source} has Epilogue's names already.")
    if target.exists() and any(target.iterdir()) and not (
            target / MARKER).exists():
        raise ValueError(f"{target} has other files in it, so it was left.")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        copy = Path(shutil.copytree(source, Path(scratch, "typeshed")))
        add_stubs(copy / "stdlib")
        (copy / MARKER).touch()
        shutil.rmtree(target, ignore_errors=True)
        copy.rename(target)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m epilogue_typing",
        description="Write a typeshed that knows Epilogue's names.")
    parser.add_argument("directory", type=Path, help="where to write it")
    parser.add_argument("--typeshed", type=Path,
                        help="the one to copy (default: mypy's or Pyright's)")
    args = parser.parse_args()
    try:
        write(args.typeshed or installed_typeshed(), args.directory)
    except (OSError, ValueError) as exc:
        sys.exit(f"error: {exc}")
    print(f"Wrote {args.directory}")


if __name__ == "__main__":
    main()
