"""The recipe of ./configure --release, which is the fastest build we know.

Doc/epilogue/performance.rst says what else was measured.
"""

import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from common import BuildError, clean_environment, say

OPTION = "--release"
DURATION = "about 15 minutes on two cores"

# GCC would have instructions share the jump to the next one, which the
# processor then predicts less well.
OWN_DISPATCH = (
    "-fno-gcse -fno-crossjumping -fno-tree-tail-merge "
    "-fno-tree-slp-vectorize --param=max-goto-duplication-insns=100")
TRAINING = "-m test --pgo -j0 --timeout=$(TESTTIMEOUT)"


class Part(NamedTuple):
    title: str
    options: list[str]
    replaced_by: tuple[str, ...]  # The starts of options that decide for it.
    flags: str  # A compiler that can do it links a program with these.
    llvm_tool: str = ""  # What clang needs besides.
    llvm_packages: str = ""


RECIPE = [
    Part("profile-guided optimisation",
         ["--enable-optimizations", f"PROFILE_TASK={TRAINING}"],
         ("--enable-optimizations", "--disable-optimizations"),
         "-fprofile-generate", "llvm-profdata", "llvm libclang-rt-dev"),
    Part("link-time optimisation", ["--with-lto"],
         ("--with-lto", "--without-lto"), "-flto", "llvm-ar", "llvm"),
    Part("GCC's options for the eval loop", [f"CFLAGS_NODIST={OWN_DISPATCH}"],
         ("CFLAGS_NODIST=",), OWN_DISPATCH),
]


def succeeds(command: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "probe.c").write_text("int main(void) { return 0; }\n")
        try:
            return not subprocess.run(
                command, cwd=scratch, env=clean_environment(), check=False,
                stdin=subprocess.DEVNULL, capture_output=True).returncode
        except OSError:
            return False


def obstacle(part: Part, compiler: list[str], given: list[str]) -> str | None:
    """Say what *part* lacks, if anything."""
    # CPython's configure goes by the compiler's name too.
    name = shlex.join(compiler)
    if "gcc" not in name and "clang" not in name:
        return f"CC={name} is called neither gcc nor clang"
    packages = "build-essential"
    if "clang" in name:
        if not part.llvm_tool:
            return "the compiler is clang"
        packages = part.llvm_packages
        variable = part.llvm_tool.upper().replace("-", "_") + "="
        tool = next((option.removeprefix(variable) for option in given[::-1]
                     if option.startswith(variable)), part.llvm_tool)
        if not succeeds([tool, "--version"]):
            return (f"{tool} was not found (Debian: apt install {packages}; "
                    f"or give {variable}PATH)")
    if not succeeds([*compiler, *part.flags.split(), "probe.c"]):
        return (f"{name} cannot link a program with {part.flags} (Debian: apt "
                f"install {packages})")
    return None


def is_debug(options: list[str]) -> bool:
    return "--with-pydebug" in options


def expand(options: list[str], compiler: list[str]) -> list[str]:
    """Replace --release with the parts that the other options leave open."""
    given = [option for option in options if option != OPTION]
    if given == options:
        return options
    if is_debug(given):
        raise BuildError(f"{OPTION} cannot go with --with-pydebug. Leave one "
                         f"of them out.")
    chosen = []
    for part in RECIPE:
        if theirs := [option for option in given
                      if option.startswith(part.replaced_by)]:
            if theirs[-1] not in part.options:
                say(f"note: {theirs[-1]} takes the place of {part.title}")
        elif reason := obstacle(part, compiler, given):
            say(f"note: doing without {part.title}, since {reason}")
        else:
            chosen += part.options
    return chosen + given
