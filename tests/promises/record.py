"""What a release offers, in a form that can be frozen.

Each release's folder was recorded from its commit (0.1.0: 65c68fe, 0.2.0: cb0055e), and is never
recorded again: in that folder, with that commit on PYTHONPATH, `python ../record.py`.
"""

import contextlib
import dataclasses
import inspect
import json
import os
from pathlib import Path

import typer.main

import kcn_pyomo as kcn
from kcn_pyomo.cli.main import app, main

_FIRST = {
    "generate path -o generated.json": None,
    "import links.csv --demand demand.csv --origin O --capacity 1 --object-size 2MB"
    " -o imported.json": None,
    "inspect links.csv --json": "inspect.out.json",
    "solve imported.json --cost delay -m exact -o solution.json --links loads.csv": None,
    "solve imported.json -m greedy --no-bound -o placement.csv": None,
    "evaluate imported.json solution.json --json": "evaluate.out.json",
    "evaluate imported.json placement.csv --json": "evaluate-table.out.json",
    "evaluate every-key.json every-key-solution.json --json": "evaluate-every-key.out.json",
    "stability imported.json --json": "stability.out.json",
    "simulate imported.json solution.json --policy lru --requests 300 --replications 2"
    " --json": "simulate.out.json",
    "bench imported.json -m greedy -o bench": None,
}
_IMPORT = "import links.csv --demand log.csv --origin O --capacity 500kB"
_SECOND = {
    f"{_IMPORT} -o sized.json": None,
    f"{_IMPORT} --paths 2 --nearby 1 -o routed.json": None,
    f"{_IMPORT} --paths 2 --nearby 1 -o routed.npz": None,
    "generate geant --size-sigma 1 --items 6 --requests 12 -o generated.json": None,
    "solve sized.json --cost delay --gap 1e-6 -o solution.json --sources sources.csv": None,
    "solve sized.json -m greedy --no-bound --current solution.json --refill 200kB"
    " --changes changes.csv -o greedy.npz": None,
    "evaluate routed.npz routed-solution.json --json": "evaluate.out.json",
    "evaluate sized.json greedy.npz --fail hub b --json": "failed.out.json",
    "replay sized.json solution.json --log log.csv --policy lru --json": "replay.out.json",
}
COMMANDS = {"0.1.0": _FIRST, "0.2.0": _SECOND}
"""For each release, each command and the file that keeps what it printed."""


def interface():
    """From each public name, member and command to its parameters in order."""
    found = {}
    for name in kcn.__all__:
        found |= _described(name, getattr(kcn, name))
    for name, command in typer.main.get_command(app).commands.items():
        found[f"kcn {name}"] = [
            [
                flag if flag.startswith("-") else "argument",
                "switch" if getattr(p, "is_flag", False) else "value",
                "required" if p.required else repr(p.default),
            ]
            for p in command.params
            for flag in (*p.opts, *p.secondary_opts)
        ]
    return found


def _described(name, thing):
    found = {name: [] if hasattr(thing, "_ComponentDataClass") else _parameters(thing)}
    if not inspect.isclass(thing):
        return found
    # Pyomo makes a block's class on the fly, and keeps its methods on another. Its parameters
    # are those of `build`.
    own = [c for c in getattr(thing, "_ComponentDataClass", thing).__mro__ if _is_ours(c)]
    members = [member for c in own for member in vars(c) if not member.startswith("_")]
    found |= {f"{name}.{m}": _parameters(getattr(own[0], m)) for m in members}
    if dataclasses.is_dataclass(thing):
        found |= {f"{name}.{field.name}": [] for field in dataclasses.fields(thing)}
    return found


def _is_ours(kind):
    return kind.__module__.startswith("kcn_pyomo")


def _parameters(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name.lower(), "required" if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def run_commands(release):
    for command, printed in COMMANDS[release].items():
        with (
            Path(printed or os.devnull).open("w", encoding="utf-8") as out,
            contextlib.redirect_stdout(out),
        ):
            try:
                main(command.split())
            except SystemExit as ended:
                if ended.code:
                    raise


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    run_commands(Path.cwd().name)
