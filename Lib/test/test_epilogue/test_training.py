"""Ordinary work of the kinds that services do, to train an optimised build.

Upstream's training is mostly tests of C modules' corner cases, and the
compiler optimises for size whatever that hardly runs.  No benchmark is here.
"""

import _pydecimal
import ast
import asyncio
import colorsys
import difflib
import html.parser
import inspect
import io
import json
import logging
import pickle
import queue
import random
import statistics
import textwrap
import tomllib
import unittest

from test import support

ROUNDS = 100 if support.PGO else 1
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
