"""Python/library_roles.h names real functions."""

import importlib
import types
import unittest
from _epilogue import list_roles

from test.support import import_helper


def code_objects(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from code_objects(constant)


class RoleTests(unittest.TestCase):
    def test_every_entry_names_a_function_and_its_span(self):
        import_helper.import_module("multiprocessing.synchronize")
        entries = [entry for entry in list_roles() if entry[0] is not None]
        self.assertGreater(len(entries), 50)
        for name, qualname, first, last in entries:
            with self.subTest(f"{name}.{qualname}"):
                spec = importlib.import_module(name).__spec__
                found = [code for code
                         in code_objects(spec.loader.get_code(name))
                         if code.co_qualname == qualname]
                self.assertTrue(found)
                if first is not None:
                    self.assertTrue(any({first, last} <= {*code.co_names}
                                        for code in found))
