"""Build other configurations beside this one, and run the fork's tests."""

import contextlib
import dataclasses
import resource

import configure
import suites
from common import BuildError, say
from config import Config


@dataclasses.dataclass(frozen=True)
class Variant:
    options: list[str]
    tests: list[str] = dataclasses.field(default_factory=list)
    variables: dict[str, str] = dataclasses.field(default_factory=dict)


# Speed is beside the point here, and optimising takes most of a build.
VARIANTS = {
    "debug": Variant(["--with-pydebug"], ["-R", "3:3"]),
    "sanitizers": Variant(
        ["--with-address-sanitizer", "--with-undefined-behavior-sanitizer",
         "--without-pymalloc", "CC=clang", "OPT=-O0 -g1"],
        variables={"EPILOGUE_FUZZ_ROUNDS": "50000",
                   "UBSAN_OPTIONS": "halt_on_error=1"}),
    "free-threaded": Variant(["--disable-gil", "--with-pydebug"]),
    "jit": Variant(["--enable-experimental-jit=interpreter", "--with-pydebug"],
                   ["test_capi.test_opt"]),
    "shared": Variant(["--enable-shared", "OPT=-O1"]),
    "clang": Variant(["CC=clang", "OPT=-O1"]),
}


def prepare(base: Config, name: str) -> Config:
    # Unoptimised sanitizer frames outgrow what the recursion limit allows for.
    # Past 64 MiB, ASan complains when a signal handler does not return.
    with contextlib.suppress(ValueError):
        _, most = resource.getrlimit(resource.RLIMIT_STACK)
        resource.setrlimit(resource.RLIMIT_STACK, (60 << 20, most))
    return configure.derive(base, name, VARIANTS[name].options)


def run(base: Config, names: str = "") -> None:
    chosen = names.split() or list(VARIANTS)
    if unknown := [name for name in chosen if name not in VARIANTS]:
        raise BuildError(f"{unknown[0]!r} is not in the matrix, which has: "
                         f"{', '.join(VARIANTS)}.")
    failed = []
    for name in chosen:
        say(f"== {name}")
        variant = VARIANTS[name]
        try:
            suites.regrtest(prepare(base, name), "-W", *variant.tests,
                            *suites.OURS, **variant.variables)
        except BuildError as exc:
            say(f"error: {exc}")
            failed.append(name)
    if failed:
        raise BuildError(f"these configurations failed: {', '.join(failed)}.")
    say(f"Passed: {', '.join(chosen)}")
