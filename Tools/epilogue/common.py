"""Paths, the error type and process helpers shared by the build tools."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"

Command = Sequence[str | Path]


class BuildError(Exception):
    """A failure whose message tells the user what to do next."""


def say(message: str) -> None:
    print(message, flush=True)


def show(path: Path) -> str:
    """Spell *path* as someone at the repository's root would."""
    return str(path.relative_to(ROOT) if path.is_relative_to(ROOT) else path)


def require(program: str, package: str) -> None:
    if shutil.which(program) is None:
        raise BuildError(f"{program} was not found. Install it "
                         f"(Debian: apt install {package}).")


def write_atomically(path: Path, data: bytes, mode: int = 0o644) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with scratch_beside(path) as scratch:
        new = scratch / path.name
        new.write_bytes(data)
        new.chmod(mode)
        new.replace(path)


@contextlib.contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """Yield a temporary directory from which a rename to *path* is atomic."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".tmp") as name:
        yield Path(name)


def clean_environment() -> dict[str, str]:
    """Return os.environ without what would derail CPython's build or tests."""
    unwanted = {"MAKEFLAGS", "MFLAGS", "MAKELEVEL", "PYTHONHOME", "PYTHONPATH",
                "PYTHONUNBUFFERED", "PYTHONDONTWRITEBYTECODE"}
    # CPython does not free everything at exit, even during its own build.
    return {"ASAN_OPTIONS": "detect_leaks=0"} | {
        k: v for k, v in os.environ.items() if k not in unwanted}


def run_logged(command: Command, cwd: Path, log: Path, what: str,
               report: Callable[[str], None] = lambda line: None) -> None:
    """Run *command* into *log*, passing each line of output to *report*."""
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w") as out, subprocess.Popen(
        command, cwd=cwd, env=clean_environment(), text=True, errors="replace",
        stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        assert process.stdout is not None
        for line in process.stdout:
            out.write(line)
            report(line.rstrip("\n"))
    if process.returncode:
        lines = log.read_text().splitlines()
        tail = "\n".join("  " + line[:200] for line in lines[-15:])
        raise BuildError(f"{what} failed; the whole log is {show(log)}. "
                         f"It ends:\n{tail}")


def run(command: Command, what: str, cwd: Path = ROOT,
        **variables: str) -> None:
    """Run *command* on the terminal, with more environment *variables*."""
    if subprocess.run(command, cwd=cwd, env=clean_environment() | variables,
                      check=False).returncode:
        raise BuildError(f"{what} failed.")


def output_of(command: Command, cwd: Path = ROOT, **variables: str) -> str:
    result = subprocess.run(command, cwd=cwd, text=True, capture_output=True,
                            env=clean_environment() | variables, check=False)
    if result.returncode:
        raise BuildError(f"{' '.join(map(str, command))} failed:\n"
                         f"{(result.stdout + result.stderr)[-2000:]}")
    return result.stdout
