"""The check of the layers finds what goes against them."""

import tempfile
import unittest
from pathlib import Path

import layers


class LayerTests(unittest.TestCase):
    def test_includes(self):
        with tempfile.TemporaryDirectory() as directory:
            paths = [Path(directory, name)
                     for name in ("interrupt.c", "edges.c", "stray.c")]
            for path in paths:
                path.write_text('#include "pycore_interrupt.h"\n'
                                '#include "pycore_stacks.h"\n')
            self.assertEqual(layers.include_problems(paths),
                             ["stray.c is in no layer",
                              "edges.c includes pycore_interrupt.h"])

    def test_calls(self):
        defined = {"edges": {"e"}, "interrupt": {"i"}, "hook": {"h"},
                   "interrupt_timer": {"t"}}
        used = {"interrupt": {"e", "t", "h"}, "interrupt_timer": {"i"}}
        self.assertEqual(layers.call_problems(defined, used),
                         ["interrupt_timer.c uses i from interrupt.c",
                          "interrupt.c uses h from hook.c"])
