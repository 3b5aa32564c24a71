"""All that a method or a block may ask of the loads: variables, their knapsacks, and terms."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from kcn_pyomo import arrays
from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, contains, exact_sum_by, parts_of
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.network.tables import Tables

if TYPE_CHECKING:
    from kcn_pyomo.formulation.forest import Forest

Columns = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Pairs:
    """A variable x_j says that a node holds an item. They are sorted by key, and so by node.

    At each node the sizes of the held items fit in `room`, and those of the `fetched` ones among
    them in `refill`.
    """

    keys: Ints  # per variable
    node: Ints  # per variable
    item_size: Ints  # per variable
    fetched: Mask  # per variable: not in the current placement
    room: Ints  # per node
    refill: Ints  # per node; at most its room
    held: Ints  # the keys that every placement holds, and that have no variable

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.keys)

    @cached_property
    def node_start(self) -> Ints:
        """The variables of node v are `node_start[v] : node_start[v + 1]`."""
        return np.searchsorted(self.node, np.arange(len(self.room) + 1))

    @cached_property
    def limits_refill(self) -> bool:
        return bool((self.refill < self.room).any())

    @cached_property
    def equal_sizes(self) -> bool:
        return bool((self.item_size == self.item_size[:1]).all())

    @property
    def counts_slots(self) -> bool:
        """Whether each node has only a number of `slots` to keep to, as in the paper."""
        return self.equal_sizes and not self.limits_refill

    @cached_property
    def slots(self) -> Ints:
        """No node can hold more variables."""
        return self.room // self.item_size.min() if self.size else self.room

    @cached_property
    def usable(self) -> tuple[Floats, Floats]:
        """`room` and `refill`, less what no sum of sizes can fill. That tightens a relaxation."""
        step = max(int(np.gcd.reduce(self.item_size[: 1 if self.equal_sizes else None])), 1)
        room, refill = np.array([self.room, self.refill]) // step * float(step)
        return room, refill

    def per_node(self, values: Floats, combine: np.ufunc = np.add, empty: float = 0.0) -> Floats:
        """The values of each node's variables, combined."""
        result, caches = np.full(len(self.room), empty), np.flatnonzero(np.diff(self.node_start))
        result[caches] = combine.reduceat(values, self.node_start[caches])
        return result

    def by_nodes(self, loop: Callable[..., None], of_pairs: Columns, of_nodes: Columns) -> None:
        """Call `loop(*of_pairs, node_start, of_nodes)` for some nodes at a time."""

        def visit(nodes: slice) -> None:
            start = self.node_start[nodes.start : nodes.stop + 1]
            own = [column[start[0] : start[-1]] for column in of_pairs]
            loop(*own, start - start[0], tuple(column[nodes] for column in of_nodes))

        arrays.in_parallel(visit, self._node_spans)

    @cached_property
    def _node_spans(self) -> list[slice]:
        return parts_of(self.node_start[:-1])

    def spread(self, per_node: np.ndarray) -> np.ndarray:
        """For each variable, its node's value."""
        return np.repeat(per_node, np.diff(self.node_start))

    def placement_keys(self, chosen: Mask) -> Ints:
        return np.sort(np.concatenate((self.held, self.keys[chosen])))

    def left(self, chosen: Mask) -> tuple[Ints, Ints]:
        """The room and the refill that these leave at each node; negative where they overflow."""
        at, count = np.flatnonzero(chosen), len(self.room)
        node, size = self.node[at], self.item_size[at]
        room = self.room - exact_sum_by(node, size, count)
        refill = self.refill - exact_sum_by(node, size * self.fetched[at], count)
        return room, np.minimum(refill, room)

    def fit_in(self, room: Ints, refill: Ints) -> Mask:
        """The variables that would fit, each on its own."""
        limit = self.spread(room)
        if self.limits_refill:
            limit = np.where(self.fetched, self.spread(refill), limit)
        return self.item_size <= limit

    def subset(self, kept: Mask, ones: Mask) -> Pairs:
        """The `kept` variables, in what `ones` leave."""
        room, refill = self.left(ones)
        columns = self.keys[kept], self.node[kept], self.item_size[kept], self.fetched[kept]
        return Pairs(*columns, room, refill, self.placement_keys(ones))

    def fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Pairs)}


def pairs_of(tables: Tables, keys: Ints) -> Pairs:
    node, item = tables.pair(keys)
    size = tables.items.size
    room = np.minimum(tables.capacity, size.sum())
    refill = np.minimum(tables.refill, room)
    return Pairs(keys, node, size[item], tables.fetched(keys), room, refill, keys[:0])


class Linking(NamedTuple):
    """The inequalities `on_terms @ z + on_pairs @ x >= lower`."""

    on_terms: SparseMatrix
    on_pairs: SparseMatrix
    lower: Floats


@dataclass(frozen=True, eq=False)
class Formulation(Pairs, ABC):
    """Loads that are linear in terms z, each between 0 and 1, which `linking` ties to x."""

    splits_requests: ClassVar[bool]  # if not, a whole placement decides every term
    lists_paths: ClassVar[bool] = True  # if not, requests may take any route

    meter: Meter  # what the rows of the loads are
    base_load: Floats  # per row: what no variable can remove
    variable: Ints  # per term: that of its last node, or -1 if that is sure to have the item

    @property
    def term_count(self) -> int:
        return len(self.variable)

    @property
    @abstractmethod
    def matrix(self) -> SparseMatrix:
        """B, rows x terms, in compressed columns. It has no negative entry."""

    @abstractmethod
    def loads(self, z: Floats) -> Floats:
        """`base_load + B z`."""

    @abstractmethod
    def term_weights(self, row_weights: Floats) -> Floats:
        """What each term adds to the weighted sum of the loads."""

    def weights_for_bound(self, slope: Floats) -> Floats:
        """`term_weights`, in a form that only `lagrangian` need be able to read."""
        return self.term_weights(slope)

    @property
    @abstractmethod
    def peak_load(self) -> Floats:
        """No placement puts more on any row."""

    @property
    def commodity(self) -> Ints:
        """Per term. Those of one commodity add up to 1 at most."""
        return np.arange(self.term_count)

    @property
    def load_unit(self) -> Floats:
        """For each row, a unit in which an LP sees even a faint load as about 1."""
        return np.where(self.peak_load > 0, np.minimum(self.peak_load, 1.0), 1.0)

    @property
    def pricing_work(self) -> float:
        """That of finding the shortest paths at new prices."""
        return 0.0

    @property
    def flow_count(self) -> int:
        """About how many more terms `in_full` has."""
        return 0

    def in_full(self) -> Formulation:
        """The same loads with a column of `matrix` for every route, as an LP needs them."""
        return self

    @abstractmethod
    def linking(self) -> Linking:
        """All that a model needs if it never gains from a higher load."""

    @abstractmethod
    def capping(self) -> Linking:
        """With these too, z is what really happens at every whole x."""

    @abstractmethod
    def true_terms(self, x: Floats, z: Floats) -> Floats:
        """The terms at a whole placement. Requests with a choice keep as near to `z` as may be."""

    @abstractmethod
    def terms_along(self, splits: Streams | None) -> Floats:
        """Terms for `true_terms` to mend, that send requests along these streams or their paths."""

    @abstractmethod
    def streams(self, z: Floats) -> Streams | None:
        """Those of the requests that leave their own path at these terms, if any can."""

    @abstractmethod
    def crossings(self, tables: Tables, requests: Ints) -> tuple[Ints, Ints, Ints]:
        """Entries (request, link, term) of requests that leave their source. No x is fixed at 1.

        The share of a request that crosses a link is the sum of its terms, of which -1 is always 1.
        """

    @abstractmethod
    def lagrangian(self, weights: Floats, duals: Floats) -> tuple[float, Floats]:
        """`paid` and `worth`: at every placement x, `weights @ z >= paid - worth @ x`.

        It holds for any `duals`, which are multipliers of the linking rows, and any weights >= 0.
        """

    @abstractmethod
    def as_forest(self, slope: Floats) -> Forest:
        """The loads over the same variables, when each request takes its cheapest way."""

    @abstractmethod
    def _without(self, free: Mask, ones: Mask) -> tuple[Self, Ints]: ...

    def restriction(self, free: Mask, ones: Mask | None = None) -> tuple[Self, Ints]:
        """The loads over the `free` variables that fit, with `ones` fixed at 1 and the rest at 0.

        Also returns the term of the result that stands for each of ours, or -1.
        """
        ones = np.zeros(self.size, dtype=bool) if ones is None else ones
        free = free & ~ones & self.fit_in(*self.left(ones))
        return (self, np.arange(self.term_count)) if free.all() else self._without(free, ones)

    def restricted(self, free: Mask, ones: Mask | None = None) -> Self:
        return self.restriction(free, ones)[0]

    def open_pairs(self, tables: Tables) -> Self:
        """The loads over the pairs that are left to decide: cacheable, not pinned, and fitting."""
        pinned = contains(tables.pinned, self.keys)
        # Pinned items that nobody asks for have no variable, but take up room all the same.
        unasked = pairs_of(tables, tables.pinned[~contains(self.keys, tables.pinned)])
        room, refill = unasked.left(np.ones(unasked.size, dtype=bool))
        whole = dataclasses.replace(self, room=room, refill=refill, held=unasked.keys)
        return whole.restricted(~pinned & tables.items.cacheable[tables.pair(self.keys)[1]], pinned)
