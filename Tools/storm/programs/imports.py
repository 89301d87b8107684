"""Imports that commit all of their rows or none.

Usage: imports.py produce | consume | django | check
"""

import contextlib
import sqlite3
import sys
import time

ROWS = 10_000
CREATE = "CREATE TABLE IF NOT EXISTS rows (n)"


def produce() -> None:
    for number in range(ROWS):
        print(number, flush=True)
        time.sleep(0.002)


def consume() -> None:
    with sqlite3.connect("rows.db") as database:
        database.execute(CREATE)
        print("<ready>")
        for line in sys.stdin:
            database.execute("INSERT INTO rows VALUES (?)", [line])


def django() -> None:
    from django import conf, db, setup
    from django.core.management import BaseCommand

    def handle(*args: object, **options: object) -> None:
        with db.transaction.atomic(), db.connection.cursor() as cursor:
            cursor.execute(CREATE)
            print("<ready>")
            for number in range(ROWS):
                with db.transaction.atomic():
                    cursor.execute("INSERT INTO rows VALUES (%s)", [number])
                time.sleep(0.001)

    conf.settings.configure(DATABASES={"default": {
        "ENGINE": "django.db.backends.sqlite3", "NAME": "rows.db"}})
    setup()
    command = type("Command", (BaseCommand,), {"handle": handle})()
    command.run_from_argv(["manage.py", "import"])


def check() -> None:
    with contextlib.closing(sqlite3.connect("rows.db")) as database:
        database.execute(CREATE)
        [(count,)] = database.execute("SELECT count(*) FROM rows")
    if count not in (0, ROWS):
        sys.exit("a part of the import was committed")


if __name__ == "__main__":
    globals()[sys.argv[1]]()
