"""The command line, and the order of the trials."""

import argparse
import contextlib
import json
import math
import random
import signal
import stopcheck
import sys
from _epilogue import get_grace
from stopcheck import CannotTry, processes, report, trial

# With no --within, a first run of at most this long shows what the span is.
_DEFAULT_SPAN = 2.0
_NOT_EPILOGUE = (
    "Epilogue never ran the command in graceful mode. It is another Python or "
    "none, it ignores PYTHON_GRACEFUL (-E, -I), or every signal came before "
    "it started")


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return int(text)


def _signal(text: str) -> signal.Signals:
    with contextlib.suppress(KeyError, ValueError):
        return (signal.Signals(int(text)) if text.isdecimal() else
                signal.Signals["SIG" + text.upper().removeprefix("SIG")])
    raise argparse.ArgumentTypeError(f"{text!r} is not a signal, such as TERM")


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m stopcheck", usage="%(prog)s [options] -- COMMAND...",
        description=(stopcheck.__doc__ or "").rpartition("\n\n")[2])
    add = parser.add_argument
    add("--trials", type=_count, default=10, metavar="N",
        help="stop it this many times in each mode (default: 10)")
    add("--signal", type=_signal, default="TERM", metavar="NAME",
        help="send this (default: TERM)")
    add("--group", action="store_true",
        help="signal the whole process group, as a terminal or systemd does")
    add("--ready", default="", metavar="TEXT",
        help="first wait for this in the command's output")
    add("--within", type=_seconds, metavar="SECONDS",
        help="the span in which the signal falls (default: as long as a first "
             f"run lasts, up to {_DEFAULT_SPAN:g})")
    add("--at", type=_seconds, metavar="SECONDS",
        help="signal at this very instant instead")
    add("--setup", metavar="CMD", help="a shell command to run before a trial")
    add("--check", metavar="CMD",
        help="one to run after it, which fails if data is damaged")
    add("--timeout", type=_seconds, default=30, metavar="SECONDS",
        help="the longest wait for --ready, --setup or --check (default: 30)")
    add("--seed", type=int, default=random.randrange(10**6), metavar="N",
        help="choose the same instants again")
    add("--json", action="store_true", help="print every result as JSON")
    add("command", nargs=argparse.REMAINDER, metavar="COMMAND...",
        help="the program and its arguments, which pass through no shell")
    options = parser.parse_args()
    if options.command[:1] == ["--"]:
        del options.command[0]
    if not options.command:
        parser.error("name a command to try, after --")
    options.grace = min(get_grace(), 600)
    return options


def _progress(text: str) -> None:
    if sys.stderr.isatty():
        print(f"\r{text:50}\r", end="", file=sys.stderr, flush=True)


def _instants(options: argparse.Namespace) -> list[float]:
    if options.at is not None:
        return [float(options.at)] * int(options.trials)
    if (span := options.within) is None:
        _progress("A first run, to see how long it lasts")
        first = trial.run(options, True, _DEFAULT_SPAN)
        if not first.was_graceful:
            raise CannotTry(_NOT_EPILOGUE)
        if not first.is_stopped and first.instant < 0.1:
            raise CannotTry(f"the command ended before every signal, at once, "
                            f"with status {first.status}")
        span = first.instant * (1 if first.is_stopped else 0.9)
    rng = random.Random(options.seed)
    return [rng.uniform(0, span) for _ in range(options.trials)]


def _rehearse(options: argparse.Namespace) -> report.Summary:
    processes.adopt_orphans()
    pairs = []
    for number, instant in enumerate(_instants(options), 1):
        _progress(f"Trial {number} of {options.trials}, modes off")
        off = trial.run(options, False, instant)
        if off.was_graceful:
            raise CannotTry("the command switches graceful mode on itself, so "
                            "there is nothing to compare it with")
        _progress(f"Trial {number} of {options.trials}, graceful")
        pairs.append((off, trial.run(options, True, instant)))
    stopped = [pair for pair in pairs if all(o.is_stopped for o in pair)]
    if not stopped:
        early = next(o for o in pairs[-1] if not o.is_stopped)
        raise CannotTry(f"the command ended before every signal, last "
                        f"after {early.instant:.2f} s with status "
                        f"{early.status}. Lower --within")
    if not any(graceful.was_graceful for _, graceful in pairs):
        raise CannotTry(_NOT_EPILOGUE)
    return report.summarize(options, stopped)


def main() -> int:
    options = _parse()
    sys.set_graceful(True)  # So that SIGTERM leaves nothing running either.
    try:
        summary = _rehearse(options)
    except CannotTry as error:
        _progress("")
        print(f"stopcheck: {error}.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    _progress("")
    print(json.dumps(summary, indent=2) if options.json
          else report.render(summary))
    return int(summary["worse"])


if __name__ == "__main__":
    sys.exit(main())
