"""Turn the output of CPython's make into a few lines of progress."""

import re
import time

from common import say

# What an optimised build prints as it comes to each of its steps.
TRAINING = "Using random seed"
REBUILDING = "Rebuilding with profile guided optimizations"
STEPS = {
    "Building with support for profile generation":
        "Step 1 of 3: building an interpreter that records a profile",
    TRAINING: "Step 2 of 3: training it",
    REBUILDING: "Step 3 of 3: building with the profile",
}
# Training does not reach every module, and need not.
UNTRAINED = re.compile(r"-W(missing-profile|profile-instr-unprofiled)")


class Progress:
    """A callable to pass each line to."""

    def __init__(self) -> None:
        self.start = time.monotonic()
        self.compiled = 0
        self.step = ""
        self.shown: set[str] = set()

    def once(self, message: str, key: str = "") -> None:
        if (key or message) not in self.shown:
            self.shown.add(key or message)
            say(message)

    def begin(self, step: str) -> None:
        # Every later make comes to the last step too, often with no work.
        if self.step or step != STEPS[REBUILDING]:
            minutes = (time.monotonic() - self.start) / 60
            say(f"{step} ({minutes:.0f} min so far)")
            self.step, self.compiled = step, 0

    def __call__(self, line: str) -> None:
        if step := STEPS.get(line.partition(":")[0]):
            self.begin(step)
        elif match := re.search(r" -o (\S+\.o)\b", line):
            self.compiled += 1
            if self.compiled <= 10 or self.compiled % 25 == 0:
                say(f"  [{self.compiled}] {match[1]}")
        elif self.step == STEPS[TRAINING]:
            if match := re.search(r"\[ *(\d*[05])/(\d+)\]", line):
                self.once(f"  {match[1]} of {match[2]} tests")
        elif re.search(r" -flto(?!.* -fno-lto).* -o python ", line):
            self.once("  Linking, which is silent for some minutes")
        elif re.search(r"\b(warning|error): ", line) and (
                not UNTRAINED.search(line)):
            # An unrolled loop can bring one warning for each of its turns.
            self.once(line[:300], re.sub(r":\d+:\d+: warning", "", line))
