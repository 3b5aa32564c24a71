"""The rows of a LoadBlock, as matrices over given columns."""

from dataclasses import dataclass

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, sum_by
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Linking

# A smaller share is a solver's rounding, and could use a link that is not built.
_SHARE_NOISE = 1e-10


@dataclass(frozen=True, eq=False)
class LoadRows:
    """The columns of the pairs, of the terms, and of the loads of `varying` rows over `unit`."""

    compiled: Forest | Choices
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


def terms_along(compiled: Forest | Choices, splits: Streams | None) -> Floats:
    """Terms for `true_terms` to mend, that send the requests along these streams or their paths."""
    if isinstance(compiled, Forest):
        return np.zeros(compiled.term_count)
    prefixes, commodity, prefix = compiled.prefixes, compiled.commodity_of, compiled.own_prefix
    share = np.ones(len(prefix))
    if splits is not None:
        moved = np.searchsorted(compiled.requests, splits.request)
        share[moved] = 0.0
        taken = prefixes.along[prefixes.first(splits.route) + splits.hop_count]
        commodity, prefix = np.append(commodity, commodity[moved]), np.append(prefix, taken)
        share = np.append(share, splits.share)
    options = compiled.commodity * len(prefixes) + compiled.prefix
    option = np.searchsorted(options, commodity * len(prefixes) + prefix, side="right") - 1
    return sum_by(np.maximum(option, 0), share, compiled.term_count)


def true_terms(compiled: Forest | Choices, x: Floats, z: Floats) -> Floats:
    """The terms at a whole placement. Requests with a choice keep as near to `z` as they can."""
    if isinstance(compiled, Forest):
        return compiled.misses(x > 0.5)
    every = np.arange(compiled.term_count)
    answers = np.append(x > 0.5, True)[compiled.variable]
    # A share that goes on past a copy stops there.
    stopped_until = np.maximum.accumulate(np.where(answers, compiled.beyond, 0))
    first = answers & (np.append(0, stopped_until[:-1]) <= every)
    stop = np.maximum.accumulate(np.where(first, every, 0))
    shares = sum_by(stop, z * ((z > _SHARE_NOISE) & (every < stopped_until)), len(every))
    unserved = sum_by(compiled.commodity, shares, len(compiled.rate)) == 0
    shares[first & unserved[compiled.commodity]] = 1.0
    return shares / sum_by(compiled.commodity, shares, len(compiled.rate))[compiled.commodity]
