"""The recipe of ./configure --release, which is the fastest build we know.

Doc/epilogue/performance.rst says what else was measured.
"""

import shlex
import shutil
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


class Lacking(Exception):
    """Says why a part cannot be had."""


def succeeds(command: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "probe.c").write_text("int main(void) { return 0; }\n")
        try:
            return not subprocess.run(
                command, cwd=scratch, env=clean_environment(), check=False,
                stdin=subprocess.DEVNULL, capture_output=True).returncode
        except OSError:
            return False


def find_llvm_tool(part: Part, clang: str, given: list[str]) -> str:
    """Return the option that tells CPython's configure where the tool is."""
    variable = part.llvm_tool.upper().replace("-", "_") + "="
    # Another version's tool may not read this clang's files.
    beside = Path(shutil.which(clang) or clang).resolve().parent
    candidates = [option.removeprefix(variable) for option in given
                  if option.startswith(variable)][-1:] or [
        str(beside / part.llvm_tool), part.llvm_tool]
    for tool in candidates:
        if succeeds([tool, "--version"]):
            return f"{variable}{shutil.which(tool)}"
    raise Lacking(f"{tool} was not found (Debian: apt install "
                  f"{part.llvm_packages}; or give {variable}PATH)")


def options_of(part: Part, compiler: list[str], given: list[str]) -> list[str]:
    """Return the options that switch *part* on, or raise Lacking."""
    # CPython's configure goes by the compiler's name too.
    name = shlex.join(compiler)
    clang = next((word for word in compiler if "clang" in word), None)
    if clang and part.llvm_tool:
        tools = [find_llvm_tool(part, clang, given)]
        packages = part.llvm_packages
    elif "gcc" in name and not clang:
        tools, packages = [], "build-essential"
    else:
        raise Lacking(f"the compiler is {name}, not gcc")
    if not succeeds([*compiler, *part.flags.split(), "probe.c"]):
        raise Lacking(f"{name} cannot link a program with {part.flags} "
                      f"(Debian: apt install {packages})")
    return part.options + [tool for tool in tools if tool not in given]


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
            continue
        try:
            chosen += options_of(part, compiler, given)
        except Lacking as reason:
            say(f"note: doing without {part.title}, since {reason}")
    return chosen + given
