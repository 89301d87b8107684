"""Regenerate, in the assembled tree, the files that upstream generates."""

import sys
from pathlib import Path

from common import run_logged, say, write_atomically
from tree import Tree, digest

INSTRUCTIONS = ("Python/bytecodes.c", "Python/with_bytecodes.c",
                "Python/optimizer_bytecodes.c")


def instructions(tree: Tree, objects: Path) -> None:
    """Run the cases generator if an instruction definition has changed."""
    stamp = tree.path / ".epilogue-instructions"
    state = " ".join(str(digest(tree.path / name)) for name in INSTRUCTIONS)
    if stamp.exists() and stamp.read_text() == state:
        return
    say("Generating the interpreter's instructions")
    run_logged(["make", "Makefile"], objects, objects / "regen.log",
               "Updating the Makefile")
    # From the tree's root, so that the output names no path outside it.
    run_logged(["make", "-f", objects / "Makefile", "regen-cases", "srcdir=.",
                f"PYTHON_FOR_REGEN={sys.executable} -B"],
               tree.path, objects / "regen.log", "The cases generator")
    stamp.write_text(state)


def module_names(tree: Tree) -> None:
    """Add our modules to sys.stdlib_module_names.

    Upstream's generator for this list needs the finished interpreter.
    """
    name = "Python/stdlib_module_names.h"
    ours = set()
    for path in map(Path, tree.manifest):
        top = Path(*path.parts[:2])
        if (tree.upstream / top).exists():
            continue
        if path.parts[0] == "Lib":
            ours.add(top.stem)
        elif path.parts[0] == "Modules" and path.name.endswith("module.c"):
            ours.add(path.name.removesuffix("module.c"))
    lines = (tree.upstream / name).read_text().splitlines(keepends=True)
    rows = [i for i, line in enumerate(lines) if line.startswith('"')]
    listed = slice(rows[0], rows[-1] + 1)
    lines[listed] = sorted(lines[listed] + [f'"{n}",\n' for n in ours])
    if (tree.path / name).read_text() != "".join(lines):
        write_atomically(tree.path / name, "".join(lines).encode())
