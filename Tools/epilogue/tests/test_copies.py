import unittest

import copies

SOURCE = """\
static int first(void);

static int
first(void)
{
    return 1;   // One.
}

static int
second(void)
{
    return 2;
}
"""


class DefinitionTests(unittest.TestCase):
    def test_only_a_change_of_its_code_shows(self):
        before = copies.definition(SOURCE, "first(")
        self.assertEqual(before, "first(void) { return 1;")
        for old, new, shows in [("One", "Two", False), ("2", "3", False),
                                ("1", "3", True), ("first", "third", True)]:
            after = copies.definition(SOURCE.replace(old, new), "first(")
            self.assertEqual(after != before, shows, old)
