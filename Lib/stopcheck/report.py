"""Add the trials up, and say which mode did better."""

import argparse
import collections
import dataclasses
import shlex
import statistics
import sys
from collections.abc import Iterable
from stopcheck.trial import Outcome
from typing import Any

Summary = dict[str, Any]

_HARMS = {"failed_checks": "failed checks", "forced_stops": "forced stops",
          "processes_left": "processes left running",
          "files_left": "files left in TMPDIR"}
_MOST_DETAILS = 3


def _count(values: Iterable[str | None]) -> dict[str, int]:
    return dict(collections.Counter(filter(None, values)).most_common())


def _add_up(outcomes: list[Outcome]) -> Summary:
    return {
        "median_seconds": statistics.median(o.seconds for o in outcomes),
        "worst_seconds": max(o.seconds for o in outcomes),
        "statuses": _count(o.status for o in outcomes),
        "failed_checks": sum(bool(o.failed_check) for o in outcomes),
        "forced_stops": sum(bool(o.forced_at) for o in outcomes),
        "processes_left": sum(len(o.processes) for o in outcomes),
        "files_left": sum(len(o.files) for o in outcomes),
        "check_errors": _count(o.failed_check for o in outcomes),
        "stuck_at": _count(o.forced_at for o in outcomes),
        "process_names": _count(n for o in outcomes for n in o.processes),
    }


def _badness(pair: tuple[Outcome, Outcome]) -> list[float]:
    off, graceful = (_add_up([outcome]) for outcome in pair)
    return [*(graceful[harm] > off[harm] for harm in _HARMS),
            *(graceful[harm] for harm in _HARMS), pair[1].seconds]


def _repeat(options: argparse.Namespace, instant: float) -> str:
    words = [sys.executable, "-m", "stopcheck", "--trials=1",
             f"--at={instant:.3f}", f"--signal={options.signal.name[3:]}",
             *["--group"] * options.group]
    words += [f"--{name}={value}" for name in ("ready", "setup", "check")
              if (value := getattr(options, name))]
    return shlex.join([*words, f"--timeout={options.timeout:g}", "--",
                       *options.command])


def summarize(options: argparse.Namespace,
              pairs: list[tuple[Outcome, Outcome]]) -> Summary:
    off, graceful = (_add_up(list(side)) for side in zip(*pairs, strict=True))
    worse = [f"{label} ({graceful[harm]} against {off[harm]})"
             for harm, label in _HARMS.items() if graceful[harm] > off[harm]]
    fewer = [label for harm, label in _HARMS.items()
             if graceful[harm] < off[harm]]
    verdict = (f"Graceful mode is worse: it has more {' and '.join(worse)}."
               if worse else
               f"Graceful mode is no worse, and has fewer "
               f"{' and '.join(fewer)}."
               if fewer else "Graceful mode is no worse.")
    return {"command": options.command, "signal": options.signal.name,
            "group": options.group, "seed": options.seed,
            "trials": options.trials, "stopped": len(pairs),
            "off": off, "graceful": graceful, "worse": bool(worse),
            "verdict": verdict,
            "repeat": _repeat(options, max(pairs, key=_badness)[1].instant),
            "outcomes": [{"off": dataclasses.asdict(pair[0]),
                          "graceful": dataclasses.asdict(pair[1])}
                         for pair in pairs]}


def _rows(sides: list[Summary]) -> Iterable[list[str]]:
    def details(key: str, prefix: str = "") -> list[list[str]]:
        names = list(dict.fromkeys(name for side in reversed(sides)
                                   for name in side[key]))
        return [[f"  {prefix}{name}"[:56],
                 *(str(side[key].get(name, 0)) for side in sides)]
                for name in names[:None if prefix else _MOST_DETAILS]]

    yield ["", "modes off", "graceful"]
    for name in "median", "worst":
        yield [f"time to exit, {name}",
               *(f"{side[f'{name}_seconds']:.2f} s" for side in sides)]
    yield ["statuses", "", ""]
    yield from details("statuses", "ended: ")
    for harm, key in [("forced_stops", "stuck_at"),
                      ("processes_left", "process_names"), ("files_left", ""),
                      ("failed_checks", "check_errors")]:
        yield [_HARMS[harm], *(str(side[harm]) for side in sides)]
        yield from details(key) if key else ()


def render(summary: Summary) -> str:
    rows = list(_rows([summary["off"], summary["graceful"]]))
    width = max(len(row[0]) for row in rows)
    target = "group" if summary["group"] else "process"
    missed = summary["trials"] - summary["stopped"]
    return "\n".join([
        f"{summary['signal']} to the {target}, in {summary['stopped']} trials "
        f"with seed {summary['seed']}"
        + f"; in {missed} more it had ended first" * bool(missed), "",
        *(f"{label:{width}}{off:>12}{graceful:>12}".rstrip()
          for label, off, graceful in rows),
        "", summary["verdict"], "To repeat the worst trial:",
        f"  {summary['repeat']}"])
