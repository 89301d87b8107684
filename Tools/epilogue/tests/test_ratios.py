import unittest

import ratios


class RatioTests(unittest.TestCase):
    def test_slow_spells_do_not_move_it(self):
        ratio, error = ratios.ratio([2, 9, 2, 2, 7, 2, 2, 2, 8, 2],
                                    [5, 1, 1, 1, 6, 1, 1, 4, 1, 1])
        self.assertEqual((ratio, error < 0.1), (2, True))

    def test_scatter_shows_in_the_uncertainty(self):
        _, error = ratios.ratio([*range(1, 11)], [*range(10, 0, -1)])
        self.assertGreater(error, 0.5)
