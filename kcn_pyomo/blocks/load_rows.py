"""The rows of a LoadBlock, as matrices over given columns."""

from kcn_pyomo.arrays import Floats
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.interface import Formulation


def terms_along(compiled: Formulation, splits: Streams | None) -> Floats:
    return compiled.terms_along(splits)


def true_terms(compiled: Formulation, x: Floats, z: Floats) -> Floats:
    return compiled.true_terms(x, z)
