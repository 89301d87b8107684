"""Drive CPython's make for the fork and for stock."""

import os
import re
import shlex
import shutil
from pathlib import Path

import configure
import generate
from common import (
    BUILD,
    ROOT,
    BuildError,
    run_logged,
    say,
    show,
    write_atomically,
)
from config import Config
from progress import Progress
from tree import Tree, walk


def jobs() -> str:
    """Return make's -j option: the user's, or one job for each core."""
    match = re.search(r"-j(\d+)", os.environ.get("MAKEFLAGS", ""))
    return f"-j{match[1] if match else os.cpu_count() or 1}"


def make(objects: Path, *arguments: str) -> None:
    """Run make in *objects*, showing progress and the compiler's remarks."""
    run_logged(["make", jobs(), *arguments], objects, objects / "make.log",
               f"make in {show(objects)}", Progress())


def newest_change(tree: Path, *suffixes: str) -> int:
    return max(os.stat(tree / name).st_mtime_ns for name in walk(tree)
               if name.endswith(suffixes or ""))


def forget_stale_profile(objects: Path, source: Path) -> None:
    """Have an optimised build train again if the C has changed.

    CPython's Makefile would go on with the old profile, which GCC rejects.
    """
    trained = objects / "profile-run-stamp"
    if trained.exists() and (trained.stat().st_mtime_ns
                             < newest_change(source, ".c", ".h")):
        say("The C source has changed, so the training is run again")
        for stamp in objects.glob("profile-*-stamp"):
            stamp.unlink()


def forget_bytecode(tree: Tree) -> None:
    """Drop cached bytecode when the compiler changes.

    The magic number is stock's, so nothing else would invalidate it.
    """
    stamp = tree.path / ".epilogue-compiler"
    names = ("compile.c", "flowgraph.c", "assemble.c", "regions_codegen.h",
             "regions_table.c", "regions_gaps.c")
    paths = [tree.path / "Python" / name for name in names]
    state = str([path.stat().st_mtime_ns for path in paths if path.exists()])
    if not stamp.exists() or stamp.read_text() != state:
        for cache in list((tree.path / "Lib").rglob("__pycache__")):
            shutil.rmtree(cache, ignore_errors=True)
        stamp.write_text(state)


def refresh_sources(config: Config) -> Tree:
    tree = config.tree
    tree.assemble()
    configure.run_cpython_configure(config)
    generate.module_names(tree)
    generate.instructions(tree, config.objects())
    forget_bytecode(tree)
    return tree


def write_launcher(objects: Path) -> None:
    """An --enable-shared build has to be told where its libpython is."""
    if any(objects.glob("libpython*.so")):
        launcher = objects / "run-python"
        launcher.write_text(
            f'#!/bin/sh\nexport LD_LIBRARY_PATH="{objects}'
            f'${{LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}}"\n'
            f'exec "{objects}/python" "$@"\n')
        launcher.chmod(0o755)


def build(config: Config, stock: bool = False) -> Path:
    """Bring one interpreter up to date and return its path."""
    if stock:
        configure.run_cpython_configure(config, stock=True)
        source = config.upstream
    else:
        source = refresh_sources(config).path
    objects = config.objects(stock)
    stamp = objects / ".epilogue-built"
    state = str(newest_change(source))
    if not (stamp.exists() and stamp.read_text() == state
            and config.python(stock).exists()):
        say(f"Building {show(objects)}")
        stamp.unlink(missing_ok=True)
        forget_stale_profile(objects, source)
        make(objects)
        write_launcher(objects)
        stamp.write_text(state)
    return config.python(stock)


def link_at_root(config: Config, stock: bool = False) -> None:
    """Make ./python run this configuration's interpreter.

    It is a script because venv cannot find a build through a symbolic link.
    """
    launcher = ROOT / ("python" + "-stock" * stock)
    if launcher.is_dir():  # Python/, on a case-insensitive file system.
        launcher = launcher.with_suffix(".exe")
    target = config.python(stock)
    script = f'#!/bin/sh\nexec {shlex.quote(str(target))} "$@"\n'.encode()
    if not launcher.exists() or launcher.read_bytes() != script:
        write_atomically(launcher, script, 0o755)
        say(f"{os.path.join('.', os.path.relpath(launcher))} runs "
            f"{show(target)}")


def clean(config: Config) -> None:
    """Remove what was compiled; keep the configuration and the tree."""
    for stock in (False, True):
        objects = config.objects(stock)
        if (objects / "Makefile").exists():
            make(objects, "clean", "profile-removal")
            for name in ("python", "run-python", ".epilogue-built"):
                (objects / name).unlink(missing_ok=True)
    for name in ("python", "python-stock"):
        (ROOT / name).unlink(missing_ok=True)


def distclean() -> None:
    """Remove everything that configure and make created."""
    for record in (BUILD / "configs").glob("*.json"):
        tree = Config.load(record.stem).tree
        if edits := tree.edits():
            raise BuildError(f"{show(tree.path / edits[0])} has an unsaved "
                             f"edit. Run 'make patches', or delete the file.")
    shutil.rmtree(BUILD)
    for name in ("python", "python-stock", "Makefile"):
        (ROOT / name).unlink(missing_ok=True)
