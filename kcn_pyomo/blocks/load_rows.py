"""The rows of a LoadBlock, as matrices over given columns."""

from dataclasses import dataclass

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.interface import Formulation, Linking


@dataclass(frozen=True, eq=False)
class LoadRows:
    """The columns of the pairs, of the terms, and of the loads of `varying` rows over `unit`."""

    compiled: Formulation
    x: Ints
    z: Ints
    varying: Ints
    load: Ints
    unit: Floats

    def linking(self) -> Rows:
        return self._on_columns(self.compiled.linking())

    def capping(self) -> Rows:
        """These matter only where a higher load can pay."""
        return self._on_columns(self.compiled.capping())

    def sums(self) -> Rows:
        """load = base + B z"""
        parts = self.compiled.matrix.tocsr()[self.varying].tocoo()
        base = self.compiled.base_load[self.varying] / self.unit
        return Rows.of(
            len(base),
            (np.arange(len(base)), self.load, 1.0),
            (parts.row, self.z[parts.col], -parts.data / self.unit[parts.row]),
            lower=base,
            upper=base,
        )

    def _on_columns(self, linking: Linking) -> Rows:
        on_z, on_x = linking.on_terms.tocoo(), linking.on_pairs.tocoo()
        entries = (on_z.row, self.z[on_z.col], on_z.data), (on_x.row, self.x[on_x.col], on_x.data)
        return Rows.of(len(linking.lower), *entries, lower=linking.lower)


def terms_along(compiled: Formulation, splits: Streams | None) -> Floats:
    return compiled.terms_along(splits)


def true_terms(compiled: Formulation, x: Floats, z: Floats) -> Floats:
    return compiled.true_terms(x, z)
