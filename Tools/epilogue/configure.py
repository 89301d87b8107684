"""./configure: prepare the source and run CPython's own configure."""

import argparse
import hashlib
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import bases
import pin
import release
import upstream
from common import (
    BUILD,
    ROOT,
    BuildError,
    require,
    run_logged,
    say,
    show,
    write_atomically,
)
from config import Config

# Variables that CPython's configure reads from the environment.  They are
# recorded as options so that the stock build gets the same ones.
PRECIOUS = ("CC", "CFLAGS", "CFLAGS_NODIST", "CPPFLAGS", "LDFLAGS", "LIBS",
            "OPT", "PKG_CONFIG_PATH")

# A module that configure reports as missing: its library, Debian's package.
LIBRARIES = {
    "_bz2": ("bzip2", "libbz2-dev"),
    "_ctypes": ("libffi", "libffi-dev"),
    "_curses": ("ncurses", "libncurses-dev"),
    "_dbm": ("ndbm", "libgdbm-compat-dev"),
    "_gdbm": ("gdbm", "libgdbm-dev"),
    "_lzma": ("liblzma", "liblzma-dev"),
    "_sqlite3": ("SQLite", "libsqlite3-dev"),
    "_ssl": ("OpenSSL", "libssl-dev"),
    "_tkinter": ("Tk", "tk-dev"),
    "_uuid": ("libuuid", "uuid-dev"),
    "readline": ("readline", "libreadline-dev"),
    "zlib": ("zlib", "zlib1g-dev"),
}


def find_compiler(options: list[str]) -> list[str]:
    """Return the command that CPython's configure will compile with."""
    chosen = [shlex.split(option[3:]) for option in options
              if option.startswith("CC=") and option[3:].strip()]
    candidates = chosen[-1:] or [["gcc"], ["cc"], ["clang"]]
    for candidate in candidates:
        if shutil.which(candidate[0]):
            return candidate
    raise BuildError(f"no C compiler was found (tried "
                     f"{', '.join(command[0] for command in candidates)}). "
                     f"Install one (Debian: apt install build-essential) or "
                     f"set CC.")


def check_tools(options: list[str]) -> None:
    find_compiler(options)
    require("make", "make")
    require("patch", "patch")
    require("diff", "diffutils")
    if re.search(r"\s", str(ROOT)):
        raise BuildError(f"CPython cannot be built under a path with a space "
                         f"in it. Move the checkout from {ROOT}.")


def host_python() -> str:
    """Return a command without a space in it that runs this Python.

    CPython's configure and Makefile do not quote PYTHON_FOR_REGEN.
    """
    if shlex.quote(sys.executable) == sys.executable:
        return sys.executable
    script = f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n'
    write_atomically(BUILD / ".host-python", script.encode(), 0o755)
    return str(BUILD / ".host-python")


def missing_libraries(log: str) -> list[str]:
    missing = re.findall(r"extension module (\w+)\.\.\. missing", log)
    return [f"note: {LIBRARIES[name][0]} was not found, so there will be no "
            f"{name} module (Debian: apt install {LIBRARIES[name][1]})"
            for name in missing if name in LIBRARIES]


def run_cpython_configure(config: Config, stock: bool = False,
                          seed: Path | None = None) -> None:
    """Configure the object directory, unless it has these options already.

    It starts empty, or as a copy of the directory *seed*.
    """
    objects = config.objects(stock)
    source = config.upstream if stock else config.tree.path
    command = [os.path.relpath(source / "configure", objects), *config.options]
    stamp = objects / ".epilogue-options"
    if stamp.exists() and stamp.read_text() == shlex.join(command):
        return
    log = BUILD / f"{objects.name}-configure.log"
    checks = 0

    def report(line: str) -> None:
        nonlocal checks
        checks += 1
        if "WARNING" in line:
            say(line)
        elif checks % 150 == 0:
            say(f"  {checks} checks")

    say(f"Configuring {show(objects)}")
    # Old objects must not be mixed with new flags, but are worth keeping
    # until the new flags are known to be good.
    previous = BUILD / f".{objects.name}-previous"
    shutil.rmtree(previous, ignore_errors=True)
    if objects.exists():
        objects.rename(previous)
    try:
        if seed:
            shutil.copytree(seed, objects, symlinks=True,
                            ignore=shutil.ignore_patterns(".epilogue-*"))
        objects.mkdir(exist_ok=True)
        run_logged([*command, "--enable-option-checking=fatal",
                    f"PYTHON_FOR_REGEN={host_python()}"],
                   objects, log, "CPython's configure", report)
        if not (objects / "Makefile").exists():
            raise BuildError(
                f"CPython's configure wrote no Makefile, so nothing was "
                f"configured. Some options only print; see {show(log)}.")
    except BaseException:
        shutil.rmtree(objects, ignore_errors=True)
        if previous.exists():
            previous.rename(objects)
        raise
    shutil.rmtree(previous, ignore_errors=True)
    stamp.write_text(shlex.join(command))
    for note in missing_libraries(log.read_text()):
        say(note)


def default_name(base: str, options: list[str]) -> str:
    """Name a configuration after whatever sets it apart."""
    words = [re.sub(r"^--(with-|enable-)?", "", option) for option in options]
    name = "+".join(filter(None, [*words, base])) or "default"
    if len(name) > 40 or not re.fullmatch(r"\w[\w.+-]*", name):
        name = "custom-" + hashlib.sha256(name.encode()).hexdigest()[:6]
    return name


def prepare(options: list[str], name: str | None = None,
            given: str | None = None, debian_fixes: bool = False) -> Config:
    """Create a configuration, or bring an existing one up to date."""
    check_tools(options)
    expanded = release.expand(options, find_compiler(options))
    base = bases.obtain(given, debian_fixes)
    config = Config(name or default_name(base.label, options), base.source,
                    expanded)
    config.tree.assemble()
    run_cpython_configure(config)
    config.save()
    return config


def derive(base: Config, name: str, options: list[str],
           reuse_objects: bool = False) -> Config:
    """Create a configuration with the source of *base* and other options.

    *reuse_objects* is for options that do not change what is compiled.
    """
    check_tools(options)
    config = Config(name, base.source,
                    release.expand(options, find_compiler(options)))
    run_cpython_configure(config,
                          seed=base.objects() if reuse_objects else None)
    config.save()
    return config


def write_makefile(config: Config) -> None:
    """Write the Makefile at the root, and where configure was run."""
    template = (ROOT / "Makefile.pre.in").read_text()
    template = template.replace("@CONFIG@", config.name)
    template = template.replace("@PYTHON_FOR_REGEN@", host_python())
    write_atomically(ROOT / "Makefile",
                     template.replace("@srcdir@", ".").encode())
    here = Path.cwd() / "Makefile"
    if here.parent.samefile(ROOT):
        return
    if here.exists() and b"Tools/epilogue" not in here.read_bytes():
        say(f"note: {here} is not ours, so run make in {ROOT}")
    else:
        write_atomically(here,
                         template.replace("@srcdir@", str(ROOT)).encode())


def select(config: Config) -> None:
    """Make *config* the one that a plain "make" and build/src mean."""
    write_makefile(config)
    (BUILD / "src").unlink(missing_ok=True)
    (BUILD / "src").symlink_to(config.source)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="./configure", allow_abbrev=False,
        description="Fetch CPython, lay Epilogue over it and configure it.",
        epilog="Every other option (--prefix, --with-pydebug, "
               "--enable-optimizations, CC=clang, ...) goes to CPython's "
               "configure; build/src/configure --help lists them.")
    parser.add_argument("-V", "--version", action="version",
                        version=f"Epilogue configure {pin.EPILOGUE_VERSION}, "
                                f"for CPython {pin.PREFERRED.version}")
    parser.add_argument(release.OPTION, action="store_true",
                        help=f"make the fastest interpreter, which takes "
                             f"{release.DURATION}")
    parser.add_argument("--with-cpython", metavar="PATH",
                        help=f"build on this 3.13.x tarball or source tree, "
                             f"or on {' or '.join(pin.releases())}")
    parser.add_argument("--with-debian-fixes", action="store_true",
                        help="apply Debian's security fixes beneath ours")
    parser.add_argument("--name", help="build in build/NAME (default: a name "
                                       "made from the options)")
    args, options = parser.parse_known_args(arguments)
    inherited = [f"{name}={os.environ[name]}" for name in PRECIOUS
                 if name in os.environ]
    config = prepare([release.OPTION] * args.release + inherited + options,
                     args.name, args.with_cpython, args.with_debian_fixes)
    select(config)
    say(f"Configured {show(config.objects())}, on CPython "
        f"{upstream.version_of(config.upstream)}. "
        f"Next: make demo, make test or make help.")
    if args.release:
        say(f"A release build takes {release.DURATION}.")
