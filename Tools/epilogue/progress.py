"""Turn the output of CPython's make into a few lines of progress."""

import re
import time

from common import say

# What an optimised build prints as it comes to each of its steps.
STEPS = {
    "Building with support for profile generation":
        "Step 1 of 3: building an interpreter that records a profile",
    "Using random seed": "Step 2 of 3: training it",
    "Rebuilding with profile guided optimizations":
        "Step 3 of 3: building with the profile",
}


class Progress:
    def __init__(self) -> None:
        self.start = time.monotonic()
        self.compiled = 0
        self.is_training = self.has_trained = False
        self.shown: set[str] = set()

    def once(self, message: str) -> None:
        if message not in self.shown:
            self.shown.add(message)
            say(message)

    def step(self, title: str) -> None:
        self.is_training = "training" in title
        self.has_trained |= self.is_training
        # A later make goes through the last step too, often with no work.
        if self.has_trained or "Step 1" in title:
            minutes = (time.monotonic() - self.start) / 60
            say(f"{title} ({minutes:.0f} min so far)")
            self.compiled = 0

    def __call__(self, line: str) -> None:
        if title := STEPS.get(line.partition(":")[0]):
            self.step(title)
        elif match := re.search(r" -o (\S+\.o)\b", line):
            self.compiled += 1
            if self.compiled <= 10 or self.compiled % 25 == 0:
                say(f"  [{self.compiled}] {match[1]}")
        elif self.is_training:
            if match := re.search(r"\[ *(\d*[05])/(\d+)\]", line):
                self.once(f"  {match[1]} of {match[2]} tests")
        elif " -o python " in line and " -flto" in line and (
                " -fno-lto" not in line):
            self.once("  Linking, which is silent for some minutes")
        # Training does not reach every module, and need not.
        elif (re.search(r"\b(warning|error): ", line) and not re.search(
                r"-W(missing-profile|profile-instr-unprofiled)", line)):
            self.once(line[:300])
