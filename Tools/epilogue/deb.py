"""Build a Debian package that installs beside Debian's own Python."""

import email.utils
import gzip
import hashlib
import os
import shutil
from pathlib import Path

import configure
import install
import pin
import release
import upstream
from common import (
    ROOT,
    BuildError,
    output_of,
    require,
    say,
    scratch_beside,
    show,
    write_atomically,
)
from config import Config
from dist import DIST

PREFIX = "usr/lib/epilogue"
PYTHON = f"/{PREFIX}/bin/python3.13"
CONTROL = """\
Package: epilogue
Version: {version}
Architecture: {architecture}
Maintainer: {maintainer}
Installed-Size: {size}
Depends: {depends}
Section: python
Priority: optional
Description: CPython {cpython} with cleanup that is sure to finish
 Epilogue is a fork of CPython with one-argument __exit__, __leave__,
 SkipStatement, and modes in which interrupts and SIGTERM wait for cleanup.
"""
CHANGELOG = """\
epilogue ({version}) unstable; urgency=medium

  * Epilogue {epilogue} on CPython {cpython}.  See changelog.rst.gz.

 -- {maintainer}  {date}
"""
# As in Debian's own Python, bytecode is compiled on the target machine.
POSTINST = f"""\
#!/bin/sh
set -e
if [ "$1" = configure ]; then
    {PYTHON} -I -m compileall -q /{PREFIX}/lib
fi
"""
PRERM = f"""\
#!/bin/sh
set -e
find /{PREFIX} -name __pycache__ -type d -prune -exec rm -rf {{}} +
"""
EXTERNALLY_MANAGED = """\
[externally-managed]
Error=This Python belongs to the package epilogue. To install other packages,
 make a virtual environment: epilogue -m venv PATH
"""
LINTIAN_OVERRIDES = """\
# The package is its own interpreter, and needs no other Python.
epilogue: python3-script-but-no-python3-dep
epilogue: wrong-path-for-interpreter
# CPython's default build, whose Expat is the one that its tests expect.
epilogue: embedded-library
# Some extension modules call nothing but the interpreter.
epilogue: library-not-linked-against-libc
"""


def options_for(base: Config, is_release: str) -> list[str]:
    """Return the options of *base*, and of --release unless told otherwise."""
    if is_release not in ("", "yes", "no"):
        raise BuildError(f"RELEASE={is_release} is neither yes nor no.")
    default = "no" if release.is_debug(base.options) else "yes"
    return [*[release.OPTION] * ((is_release or default) == "yes"),
            *base.options, f"--prefix=/{PREFIX}", "--disable-test-modules",
            "--without-static-libpython"]


def configuration(base: Config, is_release: str) -> Config:
    """Configure the CPython of *base*, with Debian's fixes if it has any."""
    options = options_for(base, is_release)
    if release.OPTION in options:
        say(f"Packaging a release build, which takes {release.DURATION}. "
            f"'make deb RELEASE=no' packages the configured options alone.")
    version = base.source.split("-")[1]
    if version in pin.releases():
        return configure.prepare(options, "deb", version, debian_fixes=True)
    return configure.derive(base, "deb", options)


def version_of(config: Config) -> str:
    """Return a version that rises with Debian's revision of its fixes."""
    fixes = config.source.split("-")[2:]
    return "+".join([pin.EPILOGUE_VERSION,
                     f"cpython{upstream.version_of(config.upstream)}", *fixes])


def tidy(root: Path) -> list[Path]:
    """Bring the installed tree into line with policy; return its binaries."""
    for cache in list(root.rglob("__pycache__")):
        shutil.rmtree(cache)
    binaries = [root / PYTHON[1:], *root.rglob("*.so")]
    output_of(["strip", "--strip-unneeded", *binaries])
    for library in binaries[1:]:
        library.chmod(0o644)
    for landmark in (root / PREFIX).glob("lib*/python3.13*/os.py"):
        landmark.with_name("EXTERNALLY-MANAGED").write_text(EXTERNALLY_MANAGED)
    (root / "usr/bin").mkdir()
    (root / "usr/bin/epilogue").symlink_to("../lib/epilogue/bin/python3.13")
    return binaries


def dependencies(binaries: list[Path], scratch: Path) -> str:
    (scratch / "debian").mkdir()
    (scratch / "debian" / "control").touch()
    return output_of(["dpkg-shlibdeps", "-O", *binaries],
                     scratch).partition("=")[2].strip()


def add_documents(root: Path, config: Config, fields: dict[str, str]) -> None:
    def packed(data: bytes) -> bytes:
        return gzip.compress(data, mtime=0)

    changelog = CHANGELOG.format(**fields, date=email.utils.formatdate())
    for name, data in {
        "doc/epilogue/copyright":
            (ROOT / "LICENSE").read_bytes() + b"\n\nCPython's licence:\n\n"
            + (config.upstream / "LICENSE").read_bytes(),
        "doc/epilogue/README.rst": (ROOT / "README.rst").read_bytes(),
        "doc/epilogue/changelog.gz": packed(changelog.encode()),
        "doc/epilogue/changelog.rst.gz":
            packed((ROOT / "Doc/epilogue/changelog.rst").read_bytes()),
        "man/man1/epilogue.1.gz": packed(install.MANUAL_PAGE.read_bytes()),
        "lintian/overrides/epilogue": LINTIAN_OVERRIDES.encode(),
    }.items():
        write_atomically(root / "usr/share" / name, data)


def add_control(root: Path, fields: dict[str, str]) -> None:
    files = [path for path in sorted(root.rglob("*"))
             if path.is_file() and not path.is_symlink()]
    sums = "".join(f"{hashlib.md5(path.read_bytes()).hexdigest()}  "
                   f"{path.relative_to(root)}\n" for path in files)
    size = sum(path.stat().st_size for path in files) // 1024
    for name, text, mode in [
        ("control", CONTROL.format(**fields, size=size), 0o644),
        ("md5sums", sums, 0o644),
        ("postinst", POSTINST, 0o755),
        ("prerm", PRERM, 0o755),
    ]:
        write_atomically(root / "DEBIAN" / name, text.encode(), mode)


def package(base: Config, is_release: str = "") -> None:
    """Package a build that has the options of *base*, in its own prefix."""
    require("dpkg-shlibdeps", "dpkg-dev")
    config = configuration(base, is_release)
    with scratch_beside(DIST / "deb") as scratch:
        root = scratch / "root"
        install.stage(config, "install", root)
        say("Packaging")
        fields = {
            "version": version_of(config),
            "epilogue": pin.EPILOGUE_VERSION,
            "cpython": str(upstream.version_of(config.upstream)),
            "architecture":
                output_of(["dpkg", "--print-architecture"]).strip(),
            "maintainer": email.utils.formataddr((
                os.environ.get("DEBFULLNAME", "Local build"),
                os.environ.get("DEBEMAIL", "epilogue@example.org"))),
            "depends": dependencies(tidy(root), scratch),
        }
        add_documents(root, config, fields)
        add_control(root, fields)
        name = "epilogue_{version}_{architecture}.deb".format(**fields)
        output_of(["dpkg-deb", "--root-owner-group", "-Zgzip", "--build", root,
                   scratch / name])
        (scratch / name).replace(DIST / name)
    say(f"Wrote {show(DIST / name)}")
