"""kcn verify."""

import dataclasses
import math
from pathlib import Path
from typing import Annotated

import typer

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import AsJson, argument, option
from kcn_pyomo.cli.terminal import show, show_json


def verify(
    proof: Annotated[Path, argument("PROOF", "A file that kcn solve --proof wrote.")],
    instance: Annotated[
        str | None, option("FILE", "Check too that it is about this file or built-in instance.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check a proof, in exact arithmetic. Exit with 0 if it holds, 1 if not, 2 if it is none."""
    found = kcn.verify(proof, None if instance is None else kcn.load_instance(instance))
    hopeless = found.lower_bound == math.inf
    keys, among = dataclasses.asdict(found), ""
    if found.survive:
        among = f" that keeps to a load of {found.max_load} after each failure ({found.survive})"
    else:
        del keys["survive"], keys["max_load"]
    if as_json:
        show_json(keys | ({"lower_bound": "inf"} if hopeless else {}))
    elif not found.valid:
        show(f"Not proved: {found.reason}.", bold=True)
    elif hopeless:
        show(f"Proved: no placement{among} is stable.", bold=True)
    else:
        show(f"Proved: no placement{among} costs less than {found.lower_bound!r}.", bold=True)
        if found.cost is not None:
            show(f"Its own is feasible and costs at most {found.cost!r}, a gap of {found.gap:.2g}.")
    raise typer.Exit(0 if found.valid else 1)
