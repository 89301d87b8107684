"""Build a Debian package that installs beside Debian's own Python."""

import os
import shutil
from pathlib import Path

import build
import configure
import pin
from common import ROOT, output_of, require, say, scratch_beside, show
from config import Config
from dist import DIST

PREFIX = "usr/lib/epilogue"
CONTROL = """\
Package: epilogue
Version: {version}
Architecture: {architecture}
Maintainer: {maintainer}
Depends: {depends}
Section: python
Priority: optional
Description: CPython {cpython} with cleanup that is sure to finish
 Epilogue is a fork of CPython with one-argument __exit__, __leave__,
 SkipStatement, and a mode in which interrupts wait for cleanup.
"""
# Bytecode that was written after installation would keep directories alive.
PRERM = f"""\
#!/bin/sh
set -e
find /{PREFIX} -name __pycache__ -type d -prune -exec rm -rf {{}} +
"""


def dependencies(root: Path, scratch: Path) -> str:
    (scratch / "debian").mkdir()
    (scratch / "debian" / "control").touch()
    binaries = [root / PREFIX / "bin" / "python3.13", *root.rglob("*.so")]
    return output_of(["dpkg-shlibdeps", "-O", *binaries],
                     scratch).partition("=")[2].strip()


def add_metadata(root: Path, config: Config, depends: str) -> str:
    """Write DEBIAN and the documentation; return the package's file name."""
    documentation = root / "usr/share/doc/epilogue"
    documentation.mkdir(parents=True)
    shutil.copy(config.upstream / "LICENSE", documentation / "copyright")
    shutil.copy(ROOT / "README.rst", documentation)
    version = f"{pin.EPILOGUE_VERSION}+cpython{pin.VERSION}"
    architecture = output_of(["dpkg", "--print-architecture"]).strip()
    name = os.environ.get("DEBFULLNAME", "Local build")
    address = os.environ.get("DEBEMAIL", "root@localhost")
    (root / "DEBIAN").mkdir(0o755)
    (root / "DEBIAN/control").write_text(CONTROL.format(
        version=version, architecture=architecture, depends=depends,
        maintainer=f"{name} <{address}>", cpython=pin.VERSION))
    (root / "DEBIAN/prerm").write_text(PRERM)
    (root / "DEBIAN/prerm").chmod(0o755)
    return f"epilogue_{version}_{architecture}.deb"


def package(base: Config) -> None:
    """Package a build that has the options of *base*, in its own prefix."""
    require("dpkg-shlibdeps", "dpkg-dev")
    config = configure.prepare(
        [*base.options, f"--prefix=/{PREFIX}", "--disable-test-modules",
         "--without-static-libpython"], "deb", debian_fixes=True)
    build.build(config)
    say("Packaging")
    with scratch_beside(DIST / "deb") as scratch:
        root = scratch / "root"
        build.make(config.objects(), "-j1", "install", f"DESTDIR={root}")
        (root / "usr/bin").mkdir()
        (root / "usr/bin/epilogue").symlink_to(
            "../lib/epilogue/bin/python3.13")
        name = add_metadata(root, config, dependencies(root, scratch))
        output_of(["dpkg-deb", "--root-owner-group", "-Zgzip", "--build", root,
                   scratch / name])
        (scratch / name).replace(DIST / name)
    say(f"Wrote {show(DIST / name)}")
