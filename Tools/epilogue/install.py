"""Install the fork, keep a list of what was installed, and remove it again."""

import contextlib
import os
import re
import shutil
from pathlib import Path

import build
import configure
from common import (
    BUILD,
    ROOT,
    BuildError,
    say,
    scratch_beside,
    show,
    write_atomically,
)
from config import Config

MANUAL_PAGE = ROOT / "Misc" / "epilogue.1"
# Under the prefix.
DOCUMENTS = Path("share/doc/epilogue")
RECORD = DOCUMENTS / "installed-files"


def configured_prefix(config: Config) -> Path:
    makefile = (config.objects() / "Makefile").read_text()
    [prefix] = re.findall(r"^prefix=\s*(.*)", makefile, re.M)
    return Path(prefix)


def with_prefix(config: Config, prefix: Path) -> Config:
    """Return *config*, or a copy of it that is configured for *prefix*.

    Only overriding make's variable would leave the old prefix in sysconfig
    and pkg-config's files, and would install pip there.
    """
    if prefix == configured_prefix(config):
        return config
    say(f"Reconfiguring a copy of the build for {prefix}")
    return configure.derive(config, f"{config.name}-elsewhere",
                            [*config.options, f"--prefix={prefix}"],
                            reuse_objects=True)


def stage(config: Config, target: str, root: Path) -> None:
    """Run CPython's install *target* into *root*, readable by everyone."""
    os.umask(0o022)
    build.build(config)
    # One job: upstream's installation steps race with each other.
    build.make(config.objects(), "-j1", target, f"DESTDIR={root}")


def under(root: Path, path: Path) -> Path:
    return root / path.relative_to("/")


def read_record(record: Path) -> list[str]:
    return record.read_text().splitlines() if record.exists() else []


def copy_in(staged: Path, root: Path, prefix: Path) -> None:
    """Copy the tree *staged* over *root*, and record what that adds."""
    paths = sorted(path.relative_to(staged) for path in staged.rglob("*"))
    record = under(root, prefix / RECORD)
    # A directory is ours only if we make it.  The record comes first, so
    # that an installation that fails half way can be removed.
    ours = {str(path) for path in paths
            if (staged / path).is_symlink() or (staged / path).is_file()
            or not (root / path).exists()}
    lines = sorted({*ours, *read_record(record)})
    write_atomically(record, "".join(f"{line}\n" for line in lines).encode())
    for path in paths:
        source, target = staged / path, root / path
        if source.is_dir() and not source.is_symlink():
            target.mkdir(exist_ok=True)
        else:
            target.unlink(missing_ok=True)  # It may be running.
            shutil.copy2(source, target, follow_symlinks=False)


def remove(root: Path, prefix: Path) -> list[Path]:
    """Remove what was recorded; return our directories that hold more."""
    record = under(root, prefix / RECORD)
    if not record.exists():
        raise BuildError(f"nothing to uninstall: there is no {record}. Give "
                         f"the same prefix= and DESTDIR= as to make install.")
    paths = [root / line for line in read_record(record)]
    directories = [path for path in paths
                   if path.is_dir() and not path.is_symlink()]
    for path in {*paths} - {*directories}:
        path.unlink(missing_ok=True)
        if path.suffix == ".py":  # Python may have compiled it since.
            for cache in path.parent.glob(f"__pycache__/{path.stem}.*.pyc"):
                cache.unlink()
            directories.append(path.parent / "__pycache__")
    record.unlink()
    for directory in sorted({*directories}, reverse=True):
        with contextlib.suppress(OSError):
            directory.rmdir()
    left = {directory for directory in directories if directory.exists()}
    return sorted(left - {directory.parent for directory in left})


def shadowing(bindir: Path, names: list[str]) -> list[str]:
    """Say which other programs on PATH have the names that we install."""
    notes = []
    for name in names:
        others = [Path(directory, name) for directory in os.get_exec_path()
                  if Path(directory).resolve() != bindir.resolve()]
        if other := next(filter(Path.is_file, others), None):
            notes.append(f"note: {bindir / name} is Epilogue's. It shadows "
                         f"{other} wherever {bindir} comes first on PATH.")
    return notes


def locate(config: Config, destdir: str, prefix: str) -> tuple[Path, Path]:
    return (Path(destdir or "/").expanduser().resolve(),
            Path(os.path.abspath(os.path.expanduser(prefix))) if prefix
            else configured_prefix(config))


def install(config: Config, target: str, destdir: str = "",
            new_prefix: str = "") -> None:
    root, prefix = locate(config, destdir, new_prefix)
    build.build(config)
    config = with_prefix(config, prefix)
    say(f"Installing {show(config.objects())}")
    bindir = under(root, prefix / "bin")
    if (bindir / "python3.13").exists() and not (bindir / "epilogue").exists():
        say(f"warning: replacing the stock Python 3.13 in {bindir.parent}")
    with scratch_beside(BUILD / "staged") as staged:
        stage(config, target, staged)
        write_atomically(under(staged, prefix / DOCUMENTS / "LICENSE"),
                         (ROOT / "LICENSE").read_bytes())
        write_atomically(under(staged, prefix / "share/man/man1/epilogue.1"),
                         MANUAL_PAGE.read_bytes())
        copy_in(staged, root, prefix)
        names = sorted(path.name
                       for path in under(staged, prefix).glob("bin/*"))
    say(f"Installed in {bindir}: {' '.join(names)}")
    say("That python3.13 is Epilogue too. 'make uninstall' removes it all.")
    for note in shadowing(prefix / "bin", names):
        say(note)


def uninstall(config: Config, destdir: str = "", new_prefix: str = "") -> None:
    root, prefix = locate(config, destdir, new_prefix)
    for directory in remove(root, prefix):
        say(f"Kept {directory}, which holds files that are not ours")
    say(f"Uninstalled from {under(root, prefix)}")
