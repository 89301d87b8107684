"""The command line: find the files, report on them, show or make changes."""

import argparse
import collections
import difflib
import os
import sys
from collections.abc import Iterator

from . import analysis
from .rewrite import Rewrite
from .source import Edit, Source, SourceError


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m exitmigrate",
        description="Report each __exit__ and __aexit__ and each call of one, "
                    "and change them to __leave__ and __aleave__ where that "
                    "keeps their behaviour.",
        epilog="The exit status is 2 if a file could not be read or written, "
               "1 if --check finds something to change, and otherwise 0.")
    parser.add_argument("paths", nargs="+", metavar="PATH",
                        help="a file, or a directory to search for .py files")
    parser.add_argument("--diff", action="store_true",
                        help="print the changes; the report goes to stderr")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--write", action="store_true", help="make changes")
    action.add_argument("--check", action="store_true",
                        help="fail if there is something to change")
    parser.add_argument("--portable", action="store_true",
                        help="keep an __exit__ too, for stock CPython")
    return parser.parse_args(argv)


class Migration:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.outside = analysis.Outside()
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
            # Leave hidden directories and virtual environments alone.
            subdirectories[:] = sorted(
                name for name in subdirectories if not name.startswith(".")
                and not os.path.exists(f"{directory}/{name}/pyvenv.cfg"))
            yield from (os.path.join(directory, name) for name in sorted(names)
                        if name.endswith(".py"))

    def read_all(self) -> list[Source]:
        """Read every file first: any of them may call another's exit."""
        sources, seen = [], set()
        for path in (p for top in self.options.paths for p in self.files(top)):
            if (real := os.path.realpath(path)) in seen:
                continue
            seen.add(real)
            try:
                source = Source(path)
            except (OSError, SourceError) as error:
                self.fail(path, error)
                continue
            if "exit__" in source.text:
                self.outside.scan(path, source.tree)
                sources.append(source)
        return sources

    def migrate(self, source: Source) -> None:
        options = self.options
        lines = [(call.line, f"calls {call.name} by hand")
                 for call in self.outside.calls if call.path == source.path]
        for line, name in analysis.other_definitions(source.tree):
            lines.append((line, f"{name}; left: it is not a def in a class"))
            self.counts["left"] += 1
        edits: list[Edit] = []
        changed = 0
        for definition in analysis.definitions(source.tree):
            if reason := definition.obstacle(self.outside, options.portable):
                self.counts["left"] += 1
                verdict = f"left: {reason}"
            else:
                edits += Rewrite(source, definition).run(options.portable)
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
            except (OSError, SourceError) as error:
                self.fail(source.path, error)
        counts = self.counts
        self.report(f"{counts['changed']} "
                    f"{'changed' if self.options.write else 'to change'}, "
                    f"{counts['left']} left, "
                    f"{len(self.outside.calls)} called by hand")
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
    return Migration(parse_arguments(argv)).run()
