"""Proofs in exact arithmetic. `checker.py` stands alone, and `writer.py` makes its files."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from kcn_pyomo.errors import InputError
from kcn_pyomo.proofs import checker

if TYPE_CHECKING:  # checking a proof needs no arrays
    from kcn_pyomo.io.text.source import FilePath
    from kcn_pyomo.network.instance import Instance

_NOTES = {"name", "unit", "meta", "position", "version"}  # no claim depends on these


@dataclass(frozen=True)
class Verification:
    """If `valid`, the placement costs at most `cost`, and none less than `lower_bound`, which is
    infinite if none is stable. If not, nothing is proved, and `reason` says why.

    With `survive`, both are about the placements that keep to `max_load` after those failures.
    """

    valid: bool
    cost: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    reason: str | None = None
    survive: str | None = None
    max_load: float | None = None


def verify(path: FilePath, instance: Instance | FilePath | None = None) -> Verification:
    """Check a proof, and that it is about the `instance` if one is given.

    A file that is no proof at all raises an InputError.
    """
    try:
        with open(path, "rb") as file:
            proof = checker.check(file.read(checker.MOST_BYTES + 1))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    except checker.NotAProof as flaw:
        raise InputError(f"{path} is not a proof: {flaw}. kcn solve --proof writes one.") from None
    except checker.NotProved as flaw:
        return Verification(False, reason=str(flaw))
    if instance is not None and (part := _difference(proof["instance"], instance)):
        return Verification(False, reason=f"the proof is about an instance with other {part}")
    cost, bound = proof["cost"], proof["lower_bound"]
    among = (proof["survive"], _float(proof["max_load"])) if proof["survive"] else (None, None)
    gap = None if cost is None else float((cost - bound) / (cost or 1))
    return Verification(True, _float(cost), _float(bound), gap, None, *among)


def _float(claim: Any) -> Any:
    if claim is None:
        return None
    return math.inf if claim == "inf" else float(min(claim, sys.float_info.max))


def _difference(proved: dict[str, Any], instance: Instance | FilePath) -> str | None:
    from kcn_pyomo.io.instance_file import read_instance
    from kcn_pyomo.network.instance import Instance
    from kcn_pyomo.proofs.writer import as_checked

    def content(part: Any) -> Any:
        if not isinstance(part, list):
            return part
        return [{key: record[key] for key in record.keys() - _NOTES} for record in part]

    ours = as_checked(instance if isinstance(instance, Instance) else read_instance(instance))
    compared = (key for key in ours if key not in _NOTES)
    return next((key for key in compared if content(ours[key]) != content(proved[key])), None)
