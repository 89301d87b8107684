"""Compare two interpreters' times in a way that shrugs off slow spells.

A busy machine only ever adds time.  So a worker counts for its best value, and
an interpreter for the mean of its fastest workers.  The uncertainty is half of
the range that holds 95% of the ratios when the rounds are resampled.
"""

import json
import random
import statistics
from collections.abc import Sequence
from pathlib import Path

SHARE = 0.3  # Of the workers, the fastest.
RESAMPLES = 500


def workers(results: Path) -> dict[str, list[float]]:
    """Return each worker's best time in a pyperf file, by benchmark."""
    suite = json.loads(results.read_text())
    return {(suite["metadata"] | benchmark.get("metadata", {}))["name"]:
            [min(run["values"]) for run in benchmark["runs"]
             if "values" in run]
            for benchmark in suite["benchmarks"]}


def typical(times: Sequence[float]) -> float:
    return statistics.fmean(sorted(times)[:max(round(len(times) * SHARE), 1)])


def ratio(ours: list[float], theirs: list[float]) -> tuple[float, float]:
    """Return the ratio of times that alternated, and its uncertainty."""
    def of(rounds: list[tuple[float, float]]) -> float:
        first, second = zip(*rounds, strict=True)
        return typical(first) / typical(second)

    rounds, rng = list(zip(ours, theirs, strict=True)), random.Random(0)
    cuts = statistics.quantiles((of(rng.choices(rounds, k=len(rounds)))
                                 for _ in range(RESAMPLES)), n=40)
    return of(rounds), (cuts[-1] - cuts[0]) / 2
