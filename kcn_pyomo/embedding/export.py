"""The MILP as a file for other solvers."""

import errno
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from kcn_pyomo.algorithms.drivers.stages import refuse_if_too_large
from kcn_pyomo.blocks.network import CacheNetworkBlock
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.errors import InputError
from kcn_pyomo.formulation.compiling import compile_loads
from kcn_pyomo.io.atomic import check_writable, replacing
from kcn_pyomo.io.result_tables import write_csv
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.milp.outer_approximation import OuterApproximation
from kcn_pyomo.network.instance import Instance, tables_of

_FAINT_OBJECTIVE = 1e-4  # solvers' absolute tolerances would swamp smaller coefficients


@dataclass(frozen=True)
class Export:
    """The objective is `objective_scale` times a cost that is at most `tangent_error` short."""

    column_map: Path
    tangent_error: float
    objective_scale: float


def export_model(
    instance: Instance, path: FilePath, *, cost: Cost = "queue-size", tangent_error: float = 1e-3
) -> Export:
    """Write the MILP as .mps or .lp, and beside it a CSV map from columns to nodes and items."""
    target = Path(path)
    if target.suffix not in (".mps", ".lp"):
        raise InputError(f"Cannot tell the format of {target}. End its name in .mps or .lp.")
    check_writable(target)
    tables = tables_of(instance)
    refuse_if_too_large(compile_loads(tables), "export", "Use solve, which works at any size.")
    model = pyo.ConcreteModel()
    model.cache = CacheNetworkBlock(instance=instance, cost=cost, tangent_error=tangent_error)
    model.goal = pyo.Objective(expr=model.cache.cost)
    compiled = CompiledModel(model)  # whose first columns are the x
    program = OuterApproximation(compiled, with_blocks=False).program
    program.batches = [compiled.plain_rows()]
    # A pair that the rows decide, as a pin does, must still be a column for the map to name.
    program.lower, program.upper = compiled.lower, compiled.upper
    pairs = tables.labelled_pairs(model.cache.caches.numbers)
    names = [f"c{column}" for column in range(len(program))]
    variables = compiled.columns.variables
    for column, variable in zip(compiled.columns.of(variables).tolist(), variables, strict=True):
        own = ("x", *pairs[column]) if column < len(pairs) else ("c", variable.local_name)
        names[column] = _name(column, *own)
    row_names = [_name(at, "r", row.local_name) for at, row in enumerate(compiled.constraints)]
    largest = float(np.abs(program.objective[program.free]).max(initial=0.0)) or 1.0
    scale = 10.0 ** -math.floor(math.log10(largest)) if largest < _FAINT_OBJECTIVE else 1.0
    column_map = target.with_name(f"{target.name}.columns.csv")
    with replacing(target) as scratch:
        HighsSession(program, big_m_limit=None).write(str(scratch), names, scale, row_names)
        if scratch.is_file() and not _is_whole(scratch):
            raise OSError(errno.ENOSPC, "the write was cut short, as on a full disk")
        rows = ((names[at], str(node), str(item)) for at, (node, item) in enumerate(pairs))
        write_csv(column_map, ("column", "node", "item"), rows)
    return Export(column_map, model.cache.tangent_error, scale)


def _name(number: int, kind: str, *labels: object) -> str:
    """The number keeps it distinct, as every solver's reader takes only short, plain names."""
    plain = unicodedata.normalize("NFKD", " ".join(map(str, labels))).encode("ascii", "ignore")
    return "_".join([f"{kind}{number}", *re.findall("[A-Za-z0-9]+", plain.decode())])[:80]


def _is_whole(path: Path) -> bool:
    """HiGHS reports success even if the disk was full."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 16, 0))
        return file.read().rstrip().endswith((b"\nENDATA", b"\nend"))
