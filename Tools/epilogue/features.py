"""Say which feature each of our files and patches belongs to."""

import re
from pathlib import Path
from typing import NamedTuple

import patches
from common import BuildError, show
from tree import Tree


class Feature(NamedTuple):
    title: str
    files: str  # Patterns for the ends of the paths of our own files.


FEATURES = {
    "exit": Feature(
        "One-argument __exit__ and __aexit__ (PEP 707)",
        "*with_forms.[ch] *with_exit_forms.py boundexitobject.c with_lookup.c "
        "pycore_with.h _legacy_exits.py test_with_warnings.py "
        "test_library_exits.py exitmigrate/* test_exitmigrate.py"),
    "leave": Feature(
        "__leave__ and __aleave__, with trampolines",
        "*trampoline* _mock_exits.py test_with_leave.py"),
    "with": Feature(
        "__with__ and __awith__, managers in one method",
        "with*object.c withopenentries.c pycore_with_generator.h "
        "test_*_generators.py"),
    "skip": Feature(
        "SkipStatement (PEP 377)",
        "*with_skip.* test_contextlib_*sync.py"),
    "cleanup": Feature(
        "f_in_cleanup and the cleanup hook (PEP 419)",
        "*regions* *stacks* *edges* *cleanup* hook.c programs.py "
        "format_1.txt"),
    "interrupts": Feature(
        "Safe interrupts",
        "*interrupt* *rule* *roles* idioms.py"),
    "cancellation": Feature(
        "Held cancellation of asyncio tasks",
        "*cancel* asyncio/*"),
    "graceful": Feature(
        "Graceful mode",
        "*graceful* *termination* test_settling.py test_fences.py"),
    "speed": Feature(
        "Fast paths for with statements, and a faster eval loop",
        "with_inline.h with_bytecodes.c edges_eval.h eval_registers.h "
        "*shortcuts* _contextlib* test_with_fast_paths.py test_with_hot.py "
        "test_training.py"),
    "base": Feature(
        "The build, the version and the start-up that all features share",
        "*_epilogue*.[ch] lifecycle*"),
}
ALIASES = {"pep707": "exit", "pep377": "skip", "pep419": "cleanup"}


def resolve(name: str) -> str:
    feature = ALIASES.get(re.sub(r"[- _]", "", name.lower()), name)
    if feature not in FEATURES:
        raise BuildError(f"there is no feature {name!r}; choose from: "
                         f"{', '.join([*FEATURES, *ALIASES])}.")
    return feature


def of_patch(patch: Path) -> list[str]:
    """Read the "Features:" line of a patch's header."""
    line = re.search(r"^Features: (.*)", patches.reason(patch), re.M)
    return line[1].replace(",", " ").split() if line else []


def of_file(name: str) -> list[str]:
    """Return the features of one of our files; tools and docs have none."""
    if name.startswith(("Doc/", "Tools/")):
        return []
    return [key for key, feature in FEATURES.items()
            if any(map(Path(name).match, feature.files.split()))]


def files(tree: Tree, feature: str) -> dict[str, Path]:
    """Return the part of tree.sources() that belongs to *feature*."""
    return {name: source for name, source in sorted(tree.sources().items())
            if feature in (of_patch(source) if source == tree.patch_for(name)
                           else of_file(name))}


def needs(tree: Tree, feature: str) -> dict[str, list[str]]:
    """Map each other feature to the files through which this one needs it."""
    ours = {Path(name).name: name for name, source in tree.sources().items()
            if source != tree.patch_for(name)}
    found: dict[str, set[str]] = {}
    for name, source in files(tree, feature).items():
        if source == tree.patch_for(name):
            for other in of_patch(source):
                found.setdefault(other, set()).add(name)
        for header in re.findall(r'#include "(.*)"', source.read_text()):
            owners = of_file(ours[header]) if header in ours else []
            if owners and feature not in owners:
                found.setdefault(owners[0], set()).add(ours[header])
    found.setdefault("base", set()).add("Makefile.pre.in")
    return {other: sorted(found[other]) for other in FEATURES
            if other in found and other != feature}


def problems(tree: Tree) -> list[str]:
    found = []
    for name, source in sorted(tree.sources().items()):
        if source == tree.patch_for(name):
            named = of_patch(source)
            if not named or {*named} - {*FEATURES}:
                found.append(f"{show(source)} needs a 'Features:' line that "
                             f"names some of: {', '.join(FEATURES)}")
        elif name.endswith((".c", ".h")) and not of_file(name):
            found.append(f"{name} belongs to no feature: add it to "
                         f"{show(Path(__file__))}")
    return found
