"""Check that each of our C files uses only the layers that it may."""

import dataclasses
import re
from pathlib import Path

from common import ROOT, BuildError, output_of, require


@dataclasses.dataclass(frozen=True)
class Layer:
    uses: str  # With all that those use.
    headers: str
    files: str  # Each may call only those before it.


LAYERS = {
    "state": Layer("", "pycore_cleanup_state.h pycore_cleanup.h", ""),
    "regions": Layer(
        "", "pycore_regions.h regions_decode.h",
        "regions_table regions_flow regions_sites regions_gaps "
        "regions_handlers"),
    "roles": Layer("state regions", "pycore_roles.h roles_of_with.h",
                   "roles"),
    "stacks": Layer(
        "state roles", "pycore_stacks.h",
        "stacks_chain stacks_scopes stacks_notes stacks_holds stacks_blocks"),
    "edges": Layer("stacks", "pycore_edges.h", "edges edges_trap"),
    "rule": Layer("stacks", "pycore_hold_rule.h", "rule"),
    "hook": Layer("edges", "pycore_cleanup_hook.h", "hook"),
    "interrupts": Layer(
        "edges rule", "pycore_interrupt.h pycore_interrupt_files.h",
        "interrupt_timer interrupt_notice interrupt_context interrupt_verdict "
        "interrupt interrupt_sources interrupt_fences interrupt_files"),
    "cancellation": Layer("edges rule", "pycore_cancel.h",
                          "cancel_origin cancel_watch"),
    "short cuts": Layer("", "pycore_shortcuts.h", ""),
    "forms": Layer("regions", "pycore_with_forms.h", "with_forms"),
    "trampolines": Layer("forms", "pycore_trampoline.h",
                         "trampolineobject trampolinepair"),
    "generators": Layer("roles trampolines", "pycore_with_generator.h",
                        "withopenentries withentryobject withadapterobject"),
    "with": Layer("state generators", "pycore_with.h",
                  "boundexitobject with_lookup with_skip"),
    "graceful": Layer(
        "interrupts with", "pycore_graceful.h",
        "graceful_settle graceful_postpone graceful_signals "
        "graceful_exception graceful_fork graceful_unwind graceful_streams "
        "graceful_children graceful"),
    "life cycle": Layer("hook cancellation graceful", "pycore_epilogue.h",
                        "lifecycle lifecycle_options"),
}


def below(name: str) -> set[str]:
    return {name}.union(*map(below, LAYERS[name].uses.split()))


def include_problems(paths: list[Path]) -> list[str]:
    layer_of = {file: name for name, layer in LAYERS.items()
                for file in [*layer.headers.split(),
                             *(f"{stem}.c" for stem in layer.files.split())]}
    problems = [f"{path.name} is in no layer" for path in paths
                if path.suffix == ".c" and path.name not in layer_of]
    for path in paths:
        if path.name in layer_of:
            problems += [
                f"{path.name} includes {header}" for header
                in re.findall(r'#\s*include "(.*)"', path.read_text())
                if header in layer_of
                and layer_of[header] not in below(layer_of[path.name])]
    return problems


def call_problems(defined: dict[str, set[str]],
                  used: dict[str, set[str]]) -> list[str]:
    """Check the symbols that each file defines and uses, by its stem."""
    problems = []
    for name, layer in LAYERS.items():
        allowed = {stem for other in below(name) - {name}
                   for stem in LAYERS[other].files.split()}
        for stem in layer.files.split():
            problems += [f"{stem}.c uses {symbol} from {other}.c"
                         for other in sorted(defined.keys() - allowed)
                         for symbol in sorted(used.get(stem, set())
                                              & defined[other])]
            allowed.add(stem)
    return problems


def symbols(path: Path, *options: str) -> set[str]:
    return {line.split()[0] for line
            in output_of(["nm", "-P", *options, path]).splitlines()}


def check(objects: Path) -> None:
    require("nm", "binutils")
    paths = [path for directory in ("Include/internal", "Objects", "Python")
             for path in sorted((ROOT / directory).glob("*.[ch]"))
             if path.name != "with_bytecodes.c"]
    compiled = {path.stem: objects / path.relative_to(ROOT).with_suffix(".o")
                for path in paths if path.suffix == ".c"}
    problems = include_problems(paths) + call_problems(
        {stem: symbols(path, "-g", "--defined-only")
         for stem, path in compiled.items()},
        {stem: symbols(path, "-u") for stem, path in compiled.items()})
    if problems:
        raise BuildError("\n".join(
            ["These go against the layers in Tools/epilogue/layers.py:",
             *problems]))
