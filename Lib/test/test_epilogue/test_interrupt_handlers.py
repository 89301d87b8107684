"""Wherever an interrupt can land, the right handlers apply.

In stock 3.13 the back edge of a conditional loop has none
(python/cpython#130279).
"""

import ast
import bisect
import dis
import os
import pathlib
import unittest
import warnings

from . import programs
from .helpers import SLOW, code_objects

CHECKS = {"CALL", "CALL_KW", "CALL_FUNCTION_EX", "JUMP_BACKWARD", "RESUME"}


def protected_spans(tree):
    """Yield (line of the statement, start, end) for each protected span."""
    def span(first, last):
        start = min((n.lineno, n.col_offset)
                    for n in [first, *getattr(first, "decorator_list", [])])
        return node.lineno, start, (last.end_lineno, last.end_col_offset)

    for node in ast.walk(tree):
        if isinstance(node, (ast.Try, ast.TryStar)):
            if node.handlers:
                yield span(node.body[0], node.body[-1])
            if node.finalbody:
                yield span(node.body[0],
                           (node.orelse or node.handlers or node.body)[-1])
        elif isinstance(node, (ast.With, ast.AsyncWith)):
            following = [item.context_expr for item in node.items[1:]]
            for item, after in zip(node.items, [*following, node.body[0]],
                                   strict=True):
                yield span(item.optional_vars or after, node.body[-1])


def compare(code, spans):
    """Yield each instruction that can take an interrupt, the number of spans
    that it is in, and the number of handlers that an exception would meet."""
    entries = dis._parse_exception_table(code)
    starts = [entry.start for entry in entries]
    instructions = {i.offset: i for i in dis.get_instructions(code)}

    def handlers(offset):
        entry = entries[bisect.bisect(starts, offset) - 1] if entries else None
        if entry is None or not entry.start <= offset < entry.end:
            return 0
        # The other handlers only tidy up and raise again.
        is_real = instructions[entry.target].opname == "PUSH_EXC_INFO"
        return is_real + handlers(entry.target)

    def enclosing(instruction):
        line, end_line, column, end_column = instruction.positions
        return sum(start <= (line, column) and (end_line, end_column) <= end
                   for _, start, end in spans) if column is not None else 0

    for instruction in instructions.values():
        if instruction.opname not in CHECKS:
            continue
        wanted, found = enclosing(instruction), handlers(instruction.offset)
        if instruction.opname == "JUMP_BACKWARD":
            # It may have left a body, but only one that is inside its loop.
            wanted = min(wanted, enclosing(instructions[instruction.argval]))
            found = min(found, wanted)
        yield instruction, wanted, found


class HandlerTests(unittest.TestCase):
    def check(self, source, filename):
        """Return the number of protected instructions that were checked."""
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, filename)
            module = compile(tree, filename, "exec")
        spans = list(protected_spans(tree))
        checked = 0
        for code in code_objects(module):
            if code is not module and code.co_name.startswith("<"):
                continue  # An expression.
            first = 0 if code is module else code.co_firstlineno
            last = max(line or 0 for _, _, line in code.co_lines())
            own = [span for span in spans if first < span[0] <= last]
            for instruction, wanted, found in own and compare(code, own):
                self.assertEqual(
                    found, wanted, f"{instruction.opname} at "
                                   f"{filename}:{instruction.line_number}")
                checked += wanted > 0
        return checked

    def test_generated_programs(self):
        checked = sum(
            self.check(programs.render(*programs.generate(seed)), f"<{seed}>")
            for seed in range(20 if SLOW else 200))
        self.assertGreater(checked, 100)

    def test_the_whole_standard_library(self):
        library = pathlib.Path(os.__file__).parent
        # The threading modules stand for it in a slow build.
        pattern = "thr*.py" if SLOW else "**/*.py"
        checked = sum(
            self.check(path.read_bytes(), str(path))
            for path in sorted(library.glob(pattern))
            if {"test", "site-packages"}.isdisjoint(
                path.relative_to(library).parts))
        self.assertGreater(checked, 50)
