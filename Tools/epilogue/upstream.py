"""Unpack the unmodified CPython tree that the patches apply to."""

import re
import shutil
import subprocess
from pathlib import Path

from common import BuildError, require, say, scratch_beside


def version_of(tree: Path) -> str | None:
    header = tree / "Include" / "patchlevel.h"
    if not header.is_file():
        return None
    match = re.search(r'#define PY_VERSION\s+"(.+)"', header.read_text())
    return match[1] if match else None


def extract(archive: Path, into: Path) -> Path:
    """Unpack *archive* and return its one top-level directory."""
    require("tar", "tar xz-utils")
    into.mkdir()
    result = subprocess.run(
        ["tar", "--no-same-owner", "-xf", archive, "-C", into],
        capture_output=True, text=True, check=False)
    if result.returncode:
        reason = result.stderr.strip().partition("\n")[0]
        raise BuildError(f"cannot unpack {archive} ({reason}). If it is "
                         f"damaged or cut off, download it again.")
    entries = list(into.iterdir())
    return entries[0] if len(entries) == 1 else into


def copy_given(given: Path, into: Path) -> Path:
    """Unpack or copy a tarball or a source tree."""
    if given.is_file():
        return extract(given, into)
    if (given / "pyconfig.h").exists():
        raise BuildError(f"{given} has been built in place. "
                         f"Run 'make distclean' there first.")
    if version_of(given) is None:
        return given
    return shutil.copytree(
        given, into, ignore=shutil.ignore_patterns(".git", "__pycache__"))


def apply_debian_fixes(tree: Path, packaging: Path, scratch: Path) -> None:
    """Apply Debian's backports: *.patch.  Its *.diff files are packaging."""
    patches = extract(packaging, scratch / "deb") / "patches"
    series = [line.strip()
              for line in (patches / "series").read_text().splitlines()]
    names = [name for name in series
             if name.endswith(".patch") and not name.startswith("#")]
    for name in names:
        result = subprocess.run(
            ["patch", "-p1", "-F0", "-f", "-s", "--no-backup-if-mismatch",
             "-i", patches / name],
            cwd=tree, capture_output=True, text=True, check=False)
        if result.returncode:
            raise BuildError(
                f"Debian's {name} does not apply to CPython "
                f"{version_of(tree)}. Leave out --with-debian-fixes; a newer "
                f"3.13.x has these fixes already.")
    (tree / "Misc" / "DEBIAN_FIXES").write_text(
        "".join(f"{name}\n" for name in names))
    say(f"Applied {len(names)} fixes from Debian")


def unpack(destination: Path, source: Path,
           debian_packaging: Path | None = None) -> None:
    """Create *destination* whole, or not at all."""
    say(f"Unpacking {source}")
    with scratch_beside(destination) as scratch:
        tree = copy_given(source, scratch / "tree")
        version = version_of(tree)
        if version is None or not version.startswith("3.13."):
            found = f"CPython {version}" if version else "not CPython's source"
            raise BuildError(f"{source} is {found}. Epilogue needs a 3.13.x "
                             f"tarball or source tree.")
        if debian_packaging:
            apply_debian_fixes(tree, debian_packaging, scratch)
        tree.rename(destination)
