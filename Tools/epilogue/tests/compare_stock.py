"""The drop-in promises, checked against a stock build: "make test-stock"."""

import concurrent.futures
import json
import os
import re
import subprocess
import tempfile
import textwrap
import unittest
from pathlib import Path

from common import ROOT

FORK, STOCK = os.environ["FORK_PYTHON"], os.environ["STOCK_PYTHON"]
TESTS = ROOT / "Lib" / "test" / "test_epilogue"


def evaluate(python, source, *arguments):
    """Run source, and return the value that it leaves in result."""
    source = (f"import json, sys\nsys.path.insert(0, {str(TESTS)!r})\n"
              f"{textwrap.dedent(source)}\nprint(json.dumps(result))")
    return json.loads(subprocess.check_output(
        [python, "-B", "-W", "ignore", "-c", source, *arguments]))


def directories(python):
    return map(Path, evaluate(python, """
        import sysconfig
        result = sysconfig.get_config_vars("srcdir", "abs_builddir")
        """))


def layouts(python):
    """Return each struct's fields, nested ones too, with their offsets."""
    source, objects = directories(python)
    headers = """runtime interp tstate frame code ceval typeobject dict object
                 instruction_sequence optimizer""".split()
    dump = subprocess.check_output(
        ["clang", "-fsyntax-only", "-xc", "-", "-DPy_BUILD_CORE", "-w",
         "-Xclang", "-fdump-record-layouts-complete", f"-I{objects}",
         *(f"-I{source}/Include{d}"
           for d in ("", "/internal", "/internal/mimalloc"))],
        input="#include <Python.h>\n" + "".join(
            f"#include <pycore_{header}.h>\n" for header in headers),
        text=True)
    dump = re.sub(r"\((unnamed|anonymous)[^)]*\)", "(unnamed)", dump)
    records = {}
    for block in dump.split("*** Dumping AST Record Layout")[1:]:
        name, *fields, _size = block.strip().splitlines()
        # Unnamed records are told apart by their first field.
        records[name, *fields[:1]] = {line.strip() for line in fields}
    return records


class StockTests(unittest.TestCase):
    def assert_same(self, source, *arguments):
        with concurrent.futures.ThreadPoolExecutor() as executor:
            stock, fork = executor.map(
                lambda python: evaluate(python, source, *arguments),
                [STOCK, FORK])
        self.assertEqual(len(fork), len(stock))
        for ours, theirs in zip(fork, stock, strict=True):
            self.assertEqual(ours, theirs)
        return stock

    def test_no_field_of_any_struct_moves(self):
        stock, fork = layouts(STOCK), layouts(FORK)
        self.assertIn("struct _is", str(list(stock)))
        self.assertGreater(len(stock), 200)
        for record, fields in stock.items():
            self.assertEqual(fields - fork[record], set(), record)

    def test_opcodes_and_magic_number(self):
        self.assert_same("""
            import dis, importlib.util, inspect, marshal, types
            numbers = {**dis._all_opmap}
            for private in "UNWATCHED_POP_TOP", "WITH_EXIT_CALL":
                numbers.pop(private, None)
            result = [numbers, importlib.util.MAGIC_NUMBER.hex(),
                      marshal.version, str(inspect.signature(types.CodeType)),
                      [dis.stack_effect(op, 2) for op in dis.opmap.values()
                       if op < dis.opmap["INSTRUMENTED_RESUME"]]]
            """)

    def test_code_without_with_or_try_is_identical(self):
        library, _ = directories(STOCK)
        compared = self.assert_same("""
            import ast, pathlib, types
            def walk(code):
                if not any(code.co_firstlineno <= line <= last_line(code)
                           for line in statements):
                    yield [path.name, code.co_qualname, code.co_code.hex()]
                else:  # It must at least have the same lines.
                    yield [path.name, code.co_qualname,
                           sorted({n for _, _, n in code.co_lines() if n})]
                for constant in code.co_consts:
                    if isinstance(constant, types.CodeType):
                        yield from walk(constant)
            def last_line(code):
                return max(line or 0 for _, _, line in code.co_lines())
            result = []
            for path in sorted(pathlib.Path(sys.argv[1]).rglob("*.py")):
                if "test" not in path.relative_to(sys.argv[1]).parts:
                    tree = ast.parse(path.read_bytes())
                    statements = [
                        n.lineno for n in ast.walk(tree) if isinstance(n, (
                            ast.With, ast.AsyncWith, ast.Try, ast.TryStar))]
                    result += walk(compile(tree, "", "exec"))
            """, library / "Lib")
        self.assertGreater(len(compared), 10_000)

    def test_members_of_every_module_and_class(self):
        source = "import members; result = members.members()"
        stock, fork = (evaluate(python, source) for python in (STOCK, FORK))
        self.assertGreater(len(stock), 2000)
        self.assertEqual(stock.keys() - fork.keys(), set())
        found = {}
        for name, lists in stock.items():
            for theirs, ours in zip(lists, fork[name], strict=True):
                self.assertEqual({*theirs} - {*ours}, set(), name)
                if added := {*ours} - {*theirs}:
                    found[name] = sorted({*found.get(name, ()), *added})
        lines = Path(__file__).with_name("differences.txt").read_text()
        intended = {name: sorted(added.split()) for name, added
                    in re.findall(r"^([\w.]+):(.*(?:\n .*)*)", lines, re.M)}
        self.maxDiff = None
        self.assertEqual(found, intended)

    def test_contextlibs_functions_have_stocks_names(self):
        self.assert_same("""
            import contextlib, types
            def walk(code):
                for constant in code.co_consts:
                    if isinstance(constant, types.CodeType):
                        yield [constant.co_qualname, constant.co_names]
                        yield from walk(constant)
            result = [entry for entry in walk(
                contextlib.__spec__.loader.get_code("contextlib"))
                if not entry[0].endswith("__subclasshook__")]
            """)

    def test_hazardous_and_observant_programs(self):
        for script, *options in (["hazards.py"], ["hazards.py", "--at-exit"],
                                 ["observers.py"]):
            stock, fork = (
                sorted(subprocess.check_output(
                    [python, "-B", TESTS / script, "0", "1000",
                     *options], text=True).splitlines())
                for python in (STOCK, FORK))
            self.assertEqual(len(stock), 1000)
            for ours, theirs in zip(fork, stock, strict=True):
                self.assertEqual(ours, theirs)

    def test_trace_events(self):
        self.assert_same("""
            import programs
            result = [[seed, programs.trace_events(seed)]
                      for seed in range(1000)]
            """)

    def test_pdb_steps_the_same(self):
        self.assert_same("""
            import io, pdb, programs
            result = []
            for seed in range(30):
                output = io.StringIO()
                debugger = pdb.Pdb(stdin=io.StringIO("step\\n" * 500 + "c\\n"),
                                   stdout=output, nosigint=True, readrc=False)
                debugger.runcall(
                    programs.run, programs.render(*programs.generate(seed)),
                    [], lambda frame: None)
                result.append([line.partition("->")[0]
                               for line in output.getvalue().splitlines()
                               if "<generated>(" in line])
            """)

    def test_each_runs_the_others_bytecode(self):
        dump = """
            import marshal, programs
            result = [marshal.dumps(compile(
                programs.render(*programs.generate(seed)), "", "exec")).hex()
                for seed in range(100)]
            """
        load = """
            import marshal, programs
            result = []
            for code in json.load(open(sys.argv[1])):
                result.append([])
                programs.run(marshal.loads(bytes.fromhex(code)), result[-1],
                             lambda frame: None)
            """
        for python in FORK, STOCK:
            with tempfile.NamedTemporaryFile("w") as file:
                json.dump(evaluate(python, dump), file)
                file.flush()
                self.assert_same(load, file.name)
