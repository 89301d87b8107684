"""Ordinary work of the kinds that services do, to train an optimised build.

Upstream's training is mostly tests of C modules' corner cases, and the
compiler optimises for size whatever that hardly runs.  No benchmark is here.
"""

import _pydatetime
import _pydecimal
import _pyio
import ast
import asyncio
import colorsys
import difflib
import fractions
import graphlib
import heapq
import html.parser
import inspect
import io
import ipaddress
import json
import logging
import pickle
import queue
import random
import re._parser
import statistics
import textwrap
import tomllib
import unittest
import xml.dom.minidom

from test import support

ROUNDS = 200 if support.PGO else 1
RECORDS = [{"id": n, "name": f"item {n}", "price": n / 7, "tags": ["a", "é"],
            "owner": None, "is_sold": n % 2 == 0} for n in range(200)]


def tearDownModule():
    asyncio.set_event_loop_policy(None)


class TrainingTests(unittest.TestCase):
    def test_json(self):
        for record in [*RECORDS, RECORDS] * ROUNDS * 5:
            assert json.loads(json.dumps(record)) == record

    def test_logging_through_a_queue(self):
        logger, lines = logging.Logger("training", "INFO"), queue.Queue()
        logger.addHandler(logging.StreamHandler(stream := io.StringIO()))
        for record in RECORDS * ROUNDS * 3:
            lines.put(record["name"])
            logger.debug("skipped")
            logger.warning("sold %s", lines.get())
        self.assertEqual(stream.getvalue().count("\n"), 600 * ROUNDS)

    @support.requires_working_socket()
    def test_asyncio(self):
        async def records():
            for record in RECORDS:
                await asyncio.sleep(0)
                yield record

        async def request(lock, results):
            async for record in records():
                async with lock, asyncio.timeout(1000):
                    await results.put(record)
                    await results.get()
            return results.qsize()

        async def main():
            return await asyncio.gather(*(
                request(asyncio.Lock(), asyncio.Queue()) for _ in range(5)))

        for _ in range(ROUNDS):
            self.assertEqual(asyncio.run(main()), [0] * 5)

    def test_trees(self):
        source = inspect.getsource(textwrap)
        for _ in range(ROUNDS * 2):
            tree = ast.parse(source)
            again = ast.parse(ast.unparse(tree))
            self.assertEqual(*(sum(1 for _ in ast.walk(each))
                               for each in (tree, again)))

    def test_parsers(self):
        text = "".join(f'[[item]]\nid = {n}\nname = "item {n}"\n'
                       for n in range(200))
        for _ in range(ROUNDS):
            self.assertEqual(len(tomllib.loads(text)["item"]), 200)
            self.assertEqual(pickle._loads(pickle._dumps(RECORDS)), RECORDS)
            html.parser.HTMLParser().feed(f"<p class='a'>{text[:30]}</p>" * 99)
            matcher = difflib.SequenceMatcher(None, text[:300], text[9:309])
            self.assertLess(matcher.ratio(), 1)

    def test_numbers(self):
        rng = random.Random(0)
        normal = statistics.NormalDist()
        for _ in range(ROUNDS * 3000):
            colour = rng.random(), rng.uniform(0.1, 1), rng.betavariate(2, 3)
            again = colorsys.hls_to_rgb(*colorsys.rgb_to_hls(*colour))
            assert all(abs(a - b) < 1e-6
                       for a, b in zip(colour, again, strict=True))
            assert 0 <= normal.cdf(rng.gauss()) <= 1
        total = sum(_pydecimal.Decimal(rng.randrange(1, 99)) / 4 * 0
                    for _ in range(ROUNDS * 100))
        self.assertEqual(total, 0)

    def test_integers(self):
        first = _pydatetime.date(1999, 12, 25)
        for days in range(ROUNDS * 2000):
            day = first + _pydatetime.timedelta(days % 20000)
            assert (day - first).days == days % 20000
            assert 1 <= day.isocalendar().week <= 53
        network = ipaddress.ip_network("192.0.2.0/24")
        for _ in range(ROUNDS * 2):
            self.assertEqual(sum(host in network for host in network), 256)
            self.assertEqual(sum(fractions.Fraction(1, n * (n + 1))
                                 for n in range(1, 200)) * 200, 199)

    def test_objects(self):
        rows = "<row><name>item</name><price>7</price></row>" * 100
        for _ in range(ROUNDS * 2):
            with xml.dom.minidom.parseString(f"<a>{rows}</a>") as document:
                copy = document.documentElement.cloneNode(True)
                copy.normalize()
                self.assertEqual(len(copy.getElementsByTagName("name")), 100)
                self.assertIn(rows, copy.toxml())
            pattern = re._parser.parse(r"(ab|[c-f]{2,3}d)+\s*(?:x|yz)" * 30)
            self.assertEqual(pattern.getwidth()[0], 90)
            with _pyio.BufferedReader(_pyio.BytesIO(rows.encode())) as file:
                self.assertEqual(len([*iter(lambda: file.read(4), b"")]), 1100)

    def test_generators(self):
        def divisors(number):
            for factor in range(2, 8):
                if number % factor == 0:
                    yield number // factor
                    yield from divisors(number // factor)

        for _ in range(ROUNDS * 2):
            graph = {n: [*divisors(n)] for n in range(1, 200)}
            order = list(graphlib.TopologicalSorter(graph).static_order())
            self.assertLess(order.index(7), order.index(49))
            runs = [sorted(order[start::9]) for start in range(9)]
            for _ in range(10):
                self.assertEqual([*heapq.merge(*runs)], [*graph])
