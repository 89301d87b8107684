"""The command line: find the files, report on them, show or make changes."""

import argparse
import collections
import difflib
import os
import sys
from collections.abc import Iterator

from . import analysis
from .outside import Outside
from .rewrite import Rewrite, comment_obstacle, type_checking
from .source import Edit, Source, SourceError

NOT_CODE = {
    ".pyi": "it is a stub, and type checkers know a manager by its __exit__",
    ".ipynb": "it is a notebook; move its classes to a module to migrate them",
}
# 128 plus SIGPIPE, as a shell reports for any other command.
BROKEN_PIPE = 141


def is_installed(directory: str) -> bool:
    """Does directory hold an environment, or other people's packages?"""
    try:
        names = os.listdir(directory)
    except OSError:
        return False  # The walk reports it.
    return (os.path.basename(directory) in (
                "site-packages", "dist-packages", "__pypackages__",
                "node_modules")
            or any(name in ("pyvenv.cfg", "conda-meta")
                   or name.endswith(".dist-info") for name in names))


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m exitmigrate",
        description="Report each __exit__ and __aexit__ and each call of one, "
                    "and change them to __leave__ and __aleave__ where that "
                    "keeps their behaviour.",
        epilog="The exit status is 2 if a file could not be read or written, "
               "1 if --check finds something to change, and otherwise 0.")
    parser.add_argument("paths", nargs="+", metavar="PATH",
                        help="a file, or a directory to search for source")
    parser.add_argument("--diff", action="store_true",
                        help="print the changes; the report goes to stderr")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--write", action="store_true", help="make changes")
    action.add_argument("--check", action="store_true",
                        help="fail if there is something to change")
    parser.add_argument("--untyped", action="store_true",
                        help="declare no __exit__ for type checkers")
    parser.add_argument("--portable", action="store_true",
                        help="keep an __exit__ too, for stock CPython")
    return parser.parse_args(argv)


class Migration:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.outside = Outside()
        self.counts: collections.Counter[str] = collections.Counter()

    def report(self, text: str) -> None:
        stream = sys.stderr if self.options.diff else sys.stdout
        encoding = stream.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding),
              file=stream)

    def fail(self, path: str, error: OSError | SourceError) -> None:
        self.counts["errors"] += 1
        cause = getattr(error, "strerror", None) or error
        print(f"{path}: error: {cause}", file=sys.stderr)

    def files(self, top: str) -> Iterator[str]:
        if not os.path.isdir(top):
            yield top
            return
        for directory, subdirectories, names in os.walk(
                top, onerror=lambda error: self.fail(error.filename, error)):
            subdirectories[:] = sorted(name for name in subdirectories
                                       if not name.startswith("."))
            for name in subdirectories[:]:
                if is_installed(path := os.path.join(directory, name)):
                    self.report(f"{path}: not searched: it holds installed "
                                f"packages")
                    subdirectories.remove(name)
            yield from (os.path.join(directory, name) for name in sorted(names)
                        if name.endswith((".py", ".pyw", *NOT_CODE)))

    def read(self, path: str) -> Source | None:
        if reason := NOT_CODE.get(os.path.splitext(path)[1]):
            with open(path, "rb") as file:
                if b"exit__" in file.read() or path in self.options.paths:
                    self.report(f"{path}: left: {reason}")
            return None
        source = Source(path)
        self.outside.scan(path, source.tree)
        return source if "exit__" in source.text else None

    def read_all(self) -> list[Source]:
        """Read every file first: any of them may call another's exit."""
        sources, seen = [], set()
        for path in (p for top in self.options.paths for p in self.files(top)):
            if (real := os.path.realpath(path)) in seen:
                continue
            seen.add(real)
            try:
                if source := self.read(path):
                    sources.append(source)
            except BrokenPipeError:
                raise
            except (OSError, SourceError) as error:
                self.fail(path, error)
        return sources

    def obstacle(self, source: Source,
                 definition: analysis.Definition) -> str | None:
        if source.is_linked:
            return "the file has hard links, which replacing it would break"
        return (definition.obstacle(self.outside, self.options.portable)
                or comment_obstacle(source, definition))

    def migrate(self, source: Source) -> None:
        options = self.options
        lines = [(line, f"calls {name} by hand")
                 for line, name in self.outside.calls.get(source.path, ())]
        for line, name in analysis.other_definitions(source.tree):
            lines.append((line, f"{name}; left: it is not a def in a class"))
            self.counts["left"] += 1
        edits: list[Edit] = []
        changed, checking = 0, None
        for definition in sorted(analysis.definitions(source.tree),
                                 key=lambda found: found.function.lineno):
            if reason := self.obstacle(source, definition):
                self.counts["left"] += 1
                verdict = f"left: {reason}"
            else:
                if not (checking or options.portable or options.untyped) and (
                        self.outside.is_typed or definition.is_annotated()):
                    checking, more = type_checking(source,
                                                   definition.cls.lineno)
                    edits += more
                edits += Rewrite(source, definition).run(options.portable,
                                                         checking)
                changed += 1
                verdict = f"becomes {definition.leave_name}"
            lines.append((definition.function.lineno,
                          f"{definition.cls.name}.{definition.function.name} "
                          f"{definition.summary()}; {verdict}"))
        for line, text in sorted(lines):
            self.report(f"{source.path}:{line}: {text}")
        if edits:
            data = source.edited(edits)
            if options.diff:
                print_diff(source, data)
            if options.write:
                source.write(data)
            self.counts["changed"] += changed

    def run(self) -> int:
        for source in self.read_all():
            try:
                self.migrate(source)
            except BrokenPipeError:
                raise
            except (OSError, SourceError) as error:
                self.fail(source.path, error)
        counts = self.counts
        calls = sum(map(len, self.outside.calls.values()))
        self.report(f"{counts['changed']} "
                    f"{'changed' if self.options.write else 'to change'}, "
                    f"{counts['left']} left, "
                    f"{calls} called by hand")
        if counts["errors"]:
            return 2
        return int(self.options.check and counts["changed"] > 0)


def print_diff(source: Source, data: bytes) -> None:
    """Print bytes, so that patch can apply them in any encoding."""
    path = os.fsencode(source.path)
    for line in difflib.diff_bytes(
            difflib.unified_diff, source.data.splitlines(keepends=True),
            data.splitlines(keepends=True), path, path):
        if not line.endswith((b"\n", b"\r")):
            line += b"\n\\ No newline at end of file\n"
        sys.stdout.buffer.write(line)


def main(argv: list[str] | None = None) -> int:
    try:
        status = Migration(parse_arguments(argv)).run()
        sys.stdout.flush()
    except BrokenPipeError:
        # Whatever is still buffered would be complained of at exit.
        for stream in sys.stdout, sys.stderr:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return BROKEN_PIPE
    return status
