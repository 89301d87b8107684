"""Read, apply and write the files in Patches/.

A patch is a sentence or two on why it exists; a "Features:" line, and an
"Upstream:" line for each issue of CPython's that it answers; and a unified
diff of the one upstream file that it is named after.
"""

import subprocess
import tempfile
import textwrap
from pathlib import Path
from typing import NamedTuple

from common import BuildError, show, write_atomically

UNEXPLAINED = "TODO: say why this patch exists."


class Applied(NamedTuple):
    content: bytes
    moved: bool  # Some hunk was found away from its recorded line.


def reason(patch: Path) -> str:
    """Return the text above the diff."""
    text = "\n" + patch.read_text(encoding="utf-8", errors="replace")
    return text.partition("\n--- ")[0].strip()


def is_explained(patch: Path) -> bool:
    text = reason(patch)
    return bool(text) and not text.startswith((UNEXPLAINED, "Features:"))


def has_conflict(patch: Path) -> bool:
    """Does *patch* add the markers that "make rebase" leaves?"""
    return b"\n+<<<<<<< " in patch.read_bytes()


def apply(patch: Path, original: Path) -> Applied:
    """Return *original* as *patch* leaves it, allowing no fuzz."""
    if not original.is_file():
        raise BuildError(f"{show(patch)} is for a file that this CPython "
                         f"does not have. Delete or rename the patch.")
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        result = subprocess.run(
            ["patch", "-F0", "-f", "--binary", "-r", "-", "-o", out,
             "-i", patch, original],
            capture_output=True, text=True, check=False)
        if result.returncode:
            said = (result.stdout + result.stderr).splitlines()
            why = next((line for line in said if "FAILED" in line), said[-1])
            raise BuildError(
                f"{show(patch)} does not apply: {why}\nRestore the patch. If "
                f"this is another CPython release, configure without it and "
                f"run 'make rebase CPYTHON=PATH'.")
        return Applied(out.read_bytes(), "(offset " in result.stdout)


def diff(name: str, old: Path, new: Path) -> bytes:
    """Return a unified diff of the file *name*; *old* need not exist."""
    label = f"a/{name}" if old.exists() else "/dev/null"
    result = subprocess.run(
        ["diff", "-uN", "--label", label, "--label", f"b/{name}", old, new],
        capture_output=True, check=False)
    if result.returncode > 1:
        raise BuildError(f"cannot compare {name}: {result.stderr.decode()}")
    return result.stdout


def save(patch: Path, changes: bytes, why: str = "",
         features: str = "") -> None:
    """Write *patch*, keeping its explanation; no *changes* deletes it."""
    if not changes:
        patch.unlink(missing_ok=True)
        return
    if patch.exists() and is_explained(patch):
        header = reason(patch)
    else:
        header = textwrap.fill(why, 76) or UNEXPLAINED
        header += f"\n\nFeatures: {features}" if features else ""
    write_atomically(patch, header.encode() + b"\n\n" + changes)
