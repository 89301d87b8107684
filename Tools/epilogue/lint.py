"""Lint our own files, and none of CPython's."""

import concurrent.futures
import json
import os
import shutil
from pathlib import Path

import build
import layers
import stubs
import venvs
from common import BUILD, ROOT, output_of, require, run, say
from config import Config
from tree import OUR_DIRECTORIES

# Our headers that are part of an upstream file, and are linted through it.
HOSTS = ["Python/ceval.c", "Python/compile.c", "Python/sysmodule.c",
         "Modules/_asynciomodule.c"]
WARNINGS = ["-Wall", "-Wextra", "-Wstrict-prototypes", "-Wno-unused-parameter",
            "-Wno-missing-field-initializers"]
# mypy checks each group on its own, since their modules are not one package.
PYTHON_SOURCES = [["Lib/asyncio", "Lib/_graceful.py"],
                  ["Lib/unittest/_mock_exits.py"],
                  ["Lib/multiprocessing/reentry.py"],
                  ["Lib/epilogue_typing"],
                  ["Lib/_cleanup_inspect.py", "Lib/_cleanup_roles.py",
                   "Lib/_graceful.py", "Lib/_graceful_trio.py",
                   "Lib/_graceful_xdist.py",
                   "Lib/_legacy_exits.py", "Lib/epilogue_tour.py",
                   "Lib/exitmigrate", "Lib/stopcheck", "Tools/bench",
                   "Tools/storm", "Doc/epilogue"],
                  ["Tools/epilogue"]]


def our_files(pattern: str) -> list[str]:
    return sorted(str(path.relative_to(ROOT)) for directory in OUR_DIRECTORIES
                  if directory != "Tools"
                  for path in (ROOT / directory).rglob(pattern))


def lint_c_file(config: Config, name: str) -> None:
    tree = config.tree.path
    flags = ["-std=c11", "-UNDEBUG", f"-I{config.objects()}",
             "-DPy_BUILD_CORE_MODULE" if "_asyncio" in name
             else "-DPy_BUILD_CORE",
             *(f"-I{tree}/Include{subdirectory}" for subdirectory
               in ("", "/internal", "/internal/mimalloc"))]
    output_of(["cc", "-c", "-O1", "-o", os.devnull, "-Werror", *WARNINGS,
               *flags, tree / name])
    ours = [{"name": Path(path).name} for path in our_files("*.[ch]")]
    # The analyser would spend its time in upstream's functions.
    checks = ["--checks=-clang-analyzer-*"] if name in HOSTS else []
    output_of(["clang-tidy", "--quiet", f"--config-file={ROOT}/.clang-tidy",
               *checks, f"--line-filter={json.dumps(ours)}", tree / name,
               "--", *flags])


def lint_c(config: Config) -> None:
    require("clang-tidy", "clang-tidy")
    names = HOSTS + [name for name in our_files("*.c")
                     if name != "Python/with_bytecodes.c"]
    say(f"cc -Werror and clang-tidy: {len(names)} files")
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as executor:
        list(executor.map(lambda name: lint_c_file(config, name), names))


def lint_python(config: Config) -> None:
    python = venvs.prepare(config, "lint")
    run([python, "-m", "ruff", "check", "--no-cache", "."], "ruff")
    typeshed = stubs.typeshed(config)
    # mypy looks for the modules of a standard package in the typeshed alone.
    for path in (ROOT / "Lib" / "asyncio").glob("*.py"):
        shutil.copyfile(path, typeshed / "stdlib/asyncio" / f"{path.stem}.pyi")
    for group in PYTHON_SOURCES:
        run([python, "-m", "mypy", f"--custom-typeshed-dir={typeshed}",
             f"--cache-dir={BUILD}/venv/mypy-cache", *group], "mypy")


def run_all(config: Config) -> None:
    build.build(config)
    require("shellcheck", "shellcheck")
    run(["shellcheck", "configure", ".ci/run"], "shellcheck")
    layers.check(config.objects())
    lint_python(config)
    lint_c(config)
    say("Lint is clean.")
