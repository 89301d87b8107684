"""Read, edit and write a source file without disturbing the rest of it."""

import ast
import codecs
import collections
import contextlib
import dataclasses
import errno
import functools
import io
import itertools
import os
import re
import shutil
import tempfile
import tokenize
import warnings

from .analysis import own_names

LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


class SourceError(Exception):
    """The file cannot be taken for Python source."""


@dataclasses.dataclass(frozen=True, order=True)
class Edit:
    start: int
    end: int
    text: str = ""


def _decode(data: bytes) -> tuple[str, str]:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise SourceError("it is UTF-16, which Python cannot run; save it as "
                          "UTF-8")
    try:
        head = io.BytesIO(re.sub(b"\r\n?", b"\n", data))
        encoding, _ = tokenize.detect_encoding(head.readline)
        text = data.decode(encoding)
    except (SyntaxError, UnicodeError, LookupError) as exc:
        raise SourceError(f"cannot decode it ({exc}); save it as UTF-8 or "
                          f"give it a coding line") from None
    if text.encode(encoding, "replace") != data:
        raise SourceError(f"{encoding} would not write it back unchanged")
    return text, encoding


def _parse(text: str) -> ast.Module:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text)
    except SyntaxError as exc:
        where = f" on line {exc.lineno}" if exc.lineno else ""
        raise SourceError(f"syntax error{where}: {exc.msg}") from None
    except (RecursionError, MemoryError):
        raise SourceError("it is nested too deeply to parse") from None


class Source:
    """A file's text and syntax tree.  Positions are indexes into the text."""

    def __init__(self, path: str) -> None:
        self.path = path
        with open(path, "rb") as file:
            self.data = file.read()
            self.is_linked = os.fstat(file.fileno()).st_nlink > 1
        self.text, self.encoding = _decode(self.data)
        self.tree = _parse(self.text)
        self.lines: list[str] = LINE.findall(self.text)
        self._starts = [0, *itertools.accumulate(map(len, self.lines))]
        first = re.search(r"\r\n|\r|\n", self.text)
        self.newline = first[0] if first else "\n"

    @functools.cached_property
    def bindings(self) -> dict[str, list[ast.AST]]:
        """What binds each name, anywhere in the file."""
        found = collections.defaultdict(list)
        for node in ast.walk(self.tree):
            if not (isinstance(node, ast.keyword)
                    or isinstance(getattr(node, "ctx", None), ast.Load)):
                for name in own_names(node):
                    found[name].append(node)
        return found

    @functools.cached_property
    def top_level(self) -> set[ast.stmt]:
        return set(self.tree.body)

    def line_start(self, number: int) -> int:
        return self._starts[number - 1]

    def _index(self, number: int, utf8_column: int) -> int:
        before = self.lines[number - 1].encode()[:utf8_column]
        return self.line_start(number) + len(before.decode())

    def start(self, node: ast.stmt | ast.expr | ast.arg) -> int:
        return self._index(node.lineno, node.col_offset)

    def end(self, node: ast.stmt | ast.expr | ast.arg) -> int:
        assert node.end_lineno is not None and node.end_col_offset is not None
        return self._index(node.end_lineno, node.end_col_offset)

    def edited(self, edits: list[Edit]) -> bytes:
        """Return the file's new content.  Deletions may overlap."""
        pieces, position = [], 0
        for edit in sorted(edits):
            pieces += [self.text[position:edit.start], edit.text]
            position = max(position, edit.end)
        text = "".join(pieces) + self.text[position:]
        try:
            _parse(text)
        except SourceError as exc:
            raise SourceError(f"the change would break it ({exc})") from None
        return text.encode(self.encoding)

    def write(self, data: bytes) -> None:
        """Replace the file in one step, keeping its mode and symlinks."""
        path = os.path.realpath(self.path)
        if not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "the file is read-only")
        with tempfile.TemporaryDirectory(dir=os.path.dirname(path),
                                         prefix=".exitmigrate") as scratch:
            new = os.path.join(scratch, "new")
            with open(new, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            shutil.copymode(path, new)
            if hasattr(os, "chown"):
                with contextlib.suppress(PermissionError):
                    status = os.stat(path)
                    os.chown(new, status.st_uid, status.st_gid)
            os.replace(new, path)
