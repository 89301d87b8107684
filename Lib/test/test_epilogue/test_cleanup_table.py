"""Cleanup information in code objects."""

import dis
import importlib.util
import marshal
import os
import pathlib
import random
import sys
import types
import unittest

from test.support import import_helper, os_helper

from .helpers import count, manager_class

MAGIC = b"\xe9cu\x02"
HEADER_SIZE = 8


def sample(manager):
    with manager:
        pass
    try:
        pass
    finally:
        return count()  # noqa: B012


def run(code, skip=False):
    def enter(self):
        if skip:
            raise SkipStatement

    manager = manager_class(__enter__=enter, __leave__=lambda self, exc: None)
    return types.FunctionType(code, globals())(manager())


def with_table(table):
    code = sample.__code__
    return code.replace(co_consts=(*code.co_consts[:-1], (table,)))


class TableTests(unittest.TestCase):
    [TABLE] = sample.__code__.co_consts[-1]

    def test_cache_tag(self):
        self.assertEqual(sys.implementation.cache_tag, "epilogue-313")
        self.assertEqual(sys.implementation.name, "cpython")

    def test_sourceless_file_from_the_old_tag_loads(self):
        directory = self.enterContext(os_helper.temp_dir())
        pathlib.Path(directory, "stored.pyc").write_bytes(
            importlib.util.MAGIC_NUMBER + bytes(12)
            + marshal.dumps(compile("value = 7", "stored.py", "exec")))
        with import_helper.DirsOnSysPath(directory), \
                import_helper.CleanImport("stored"):
            self.assertEqual(importlib.import_module("stored").value, 7)

    def test_marks_are_not_written_into_a_constant(self):
        source = "def f(manager):\n with manager: pass"
        code = compile(source, "", "exec").co_consts[0].co_code
        units = [code[i:i + 2] for i in range(0, len(code), 2)]
        for opcode in range(256):
            literal = b"".join(
                bytes([opcode, 0]) if op == dis.opmap["NOP"] and arg
                else bytes([op, arg]) for op, arg in units)
            scope = {}
            exec(f"data = {literal!r}\n{source}", scope)
            self.assertEqual(scope["data"], literal)

    def test_only_code_with_regions_has_a_table(self):
        self.assertTrue(self.TABLE.startswith(MAGIC))
        code = compile("try: x\nexcept E: y", "", "exec")
        self.assertEqual(code.co_consts, (None,))

    def test_survives_copying(self):
        code = sample.__code__
        for _ in range(100):
            run(code)
        for copy in (marshal.loads(marshal.dumps(code)),
                     code.replace(co_name="other", co_firstlineno=1),
                     code.replace(co_consts=(*code.co_consts, "x", (b"",)))):
            self.assertEqual(run(copy), 1)

    def test_stored_code_still_has_its_regions(self):
        # Version 1 of the format, which every later release must read.
        path = pathlib.Path(__file__).with_name("format_1.txt")
        data = bytes.fromhex(path.read_text().partition("\n")[2])
        self.assertEqual(run(marshal.loads(data)), 1)
        self.assertEqual(run(marshal.loads(data), skip=True), 1)

    def test_code_without_a_table_is_unprotected(self):
        code = sample.__code__
        rewritten = bytearray(code.co_code)
        rewritten[code.co_code[::2].index(dis.opmap["NOP"]) * 2 + 1] = 0
        self.addCleanup(sys.setcleanuphook, None)
        for copy in (code.replace(co_consts=code.co_consts[:-1]),
                     code.replace(co_code=bytes(rewritten))):
            calls = []
            sys.setcleanuphook(calls.append)
            result = run(copy)
            sys.setcleanuphook(None)
            self.assertEqual((result, calls), (0, []))
            self.assertRaises(SkipStatement, run, copy, skip=True)

    def test_fuzzed_tables_never_crash(self):
        rng = random.Random(419)
        self.addCleanup(sys.setcleanuphook, None)
        results = set()
        for _ in range(int(os.environ.get("EPILOGUE_FUZZ_ROUNDS", 3000))):
            table = bytearray(self.TABLE)
            for _ in range(rng.randint(1, 3)):
                # Mostly past the checksum, so that the decoder is reached.
                low = HEADER_SIZE if rng.random() < 0.95 else 0
                start = rng.randint(min(low, len(table)), len(table))
                table[start:start + rng.choice([0, 1, 1, 1, 99])] = rng.choice(
                    [b"", rng.randbytes(1), rng.randbytes(6), b"\xff" * 5])
            code = with_table(bytes(table))
            sys.setcleanuphook(lambda frame: frame.f_in_cleanup)
            try:
                results.add(run(code, skip=rng.random() < 0.3))
            except SkipStatement:
                results.add("not skipped")
            sys.setcleanuphook(None)
        self.assertLess({0, 1, "not skipped"}, results)
