"""What the four blocks share: how they are declared, and how they read their keywords."""

import inspect
import re
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, wraps
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numvalue import NumericValue

from kcn_pyomo.errors import InputError, check_number, some_of, warn
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.tables import Tables

Quantity: TypeAlias = NumericValue | float
Index = tuple[Hashable, ...]
Data = TypeVar("Data", bound=type[BlockData])
_NO_VALUE = object()
_SIGNS = re.compile("[^A-Za-z0-9]")
_KEYWORDS = {
    "instance": "the network, or for an indexed block `{index: instance}`.",
    "cost": "the name of a cost or a sum of them, a LoadCost or a QueueLengthCost.",
    "capacity": "`{node: number or linear expression}`, or a rule `(model, *index, node)`.",
    "open": "`{node: binary}`, or such a rule; the node has no cache unless it is 1.",
    "relaxed": "whether a cache may hold a fraction of an item.",
    "placement": "another block, to share its placement and capacities.",
    "loads": "a LoadBlock, or `{(source, target): load at the listed service rate}`.",
    "service_rates": "`{(source, target): rates to choose from}`, maybe Params; 0 is not built.",
    "demand": "a factor on every request's rate, or `{source: factor}`; it may be a mutable Param.",
    "tangent_error": "the share of the true cost by which `cost` may fall short in a plain solve.",
    "down": "nodes whose caches answer nothing here, whatever the placement holds.",
    "survive": '"links", "caches" or "both", to limit the loads after each such single failure.',
    "max_load": "that limit, by default 0.9.",
}


class KcnBlockData(BlockData):
    """Finds its components after `core.scale_model` has renamed them."""

    def __getattr__(self, name: str) -> Any:
        renamed = self.__dict__.get(f"scaled_{name}")
        return super().__getattr__(name) if renamed is None else renamed

    @staticmethod
    def _own(instance: Instance | Mapping[Any, Instance], index: Index) -> Instance:
        """An indexed block takes one instance for all its members, or one for each index."""
        if not isinstance(instance, Mapping):
            return instance
        member = index[0] if len(index) == 1 else index
        same = (key for key in instance if _flattened(key) == _flattened(index))  # as in Pyomo
        if (key := member if member in instance else next(same, member)) not in instance:
            raise InputError(f"instance has no entry for the block's index {key!r}. Add one.")
        return instance[key]


@lru_cache(maxsize=8)
def index_names(labels: tuple[Hashable, ...]) -> list[Hashable]:
    """Labels as Pyomo's indices, so that `pprint` and errors show them.

    Pyomo flattens tuples, and a file with symbolic labels keeps only letters and digits. A label
    that would then merge with an earlier one gets its position added.
    """
    names: dict[str, Hashable] = {}
    for at, label in enumerate(labels):
        name = label if type(label) is int else str(label)
        while (symbol := _SIGNS.sub("_", str(name))) in names:
            name = f"{name}#{at}"
        names[symbol] = name
    return list(names.values())


def link_names(tables: Tables) -> list[Index]:
    nodes = index_names(tables.nodes.labels)
    return [(nodes[source], nodes[target]) for source, target in tables.links.by_ends]


def declare_block(name: str) -> Callable[[Data], Data]:
    """Pyomo's decorator, whose class `name` also gets the docstring and keywords for `help`."""

    def declare(data: Data) -> Data:
        declare_custom_block(name=name, rule="build")(data)
        block = getattr(sys.modules[data.__module__], name)
        _, *parameters = inspect.signature(data.build).parameters.values()
        lines = (f"\n    {each.name}: {_KEYWORDS[each.name]}" for each in parameters[1:])
        block.__doc__ = data.__doc__ = f"{inspect.getdoc(data)}\n\nKeywords:{''.join(lines)}"
        block.__signature__ = inspect.Signature(parameters)
        return data

    return declare


def delegated(part: str, method: Callable[..., Any]) -> Any:
    """The method of one of a block's parts, with its signature and its docstring."""
    return wraps(method)(lambda block, *some, **more: method(getattr(block, part), *some, **more))


def read_keyword(
    keyword: str,
    given: Any,
    block: BlockData,
    keys: Sequence[Any],
    *,
    links: bool = False,
    per_member: bool = False,
) -> dict[Any, Any]:
    """A keyword's values by node or link. Unknown `keys` are kept, for the caller to name.

    It is one value for all, a rule, or a table: a mapping, a Series or an indexed component. For an
    indexed block, a table's keys may start with the block's index, or if `per_member` be that.
    """
    index = _flattened(block.index()) if block.parent_component().is_indexed() else ()
    if isinstance(given, IndexedComponent_slice):
        given = pyo.Reference(given)
    if given is None:
        return {}
    if isinstance(given, Real) or _is_expression(given):
        return dict.fromkeys(keys, given)
    if not hasattr(given, "items"):
        # A rule is called as Pyomo calls one, or else with the block, which has its index.
        head = block.parent_block(), *index
        for before, keyed in (head, True), (head, False) if per_member else ((block,), True):
            if _takes(given, len(before) + keyed * (1 + links)):
                made = ((k, given(*before, *(k if links else (k,)) * keyed)) for k in keys)
                return {k: v for k, v in made if v is not None and v is not IndexedComponent.Skip}
        raise InputError(
            f"{keyword} must be a dict, a Series, an indexed Pyomo component, or a rule that takes "
            f"the model, any index of the block, and a node or a link's two ends; got {given!r}."
        )
    members = set(map(_flattened, block.parent_component().index_set())) if index else set()
    # A sparse component lists only the entries that were touched, so its index set is asked.
    asked = list(given.index_set()) if _is_table(given) and given.index_set().isfinite() else None
    listed = list(given.items()) if asked is None else [(key, _entry(given, key)) for key in asked]
    known = {_flattened(key): key for key in keys}
    if per_member and {_flattened(key) for key, _ in listed} == members:
        if members and members <= known.keys():
            raise InputError(
                f"The keys of {keyword} are both nodes and the block's indices. Say which with a "
                f"rule: {keyword}=lambda model, index, node: ..."
            )
        listed = [(key, v) for own, v in listed if _flattened(own) == index for key in keys]
    found, exact = {}, set(keys)
    for key, value in listed:
        flat = _flattened(key)
        if key not in exact and flat not in known and flat[: len(index)] in members:
            if flat[: len(index)] != index:
                continue
            flat = flat[len(index) :]
        key = key if key in exact else known.get(flat, key)
        if key in found:
            raise InputError(f"{keyword} lists {key!r} twice. Keep one of them.")
        found[key] = value
    for key in keys:
        if key not in found and (value := _default(given, key)) is not None:
            found[key] = value
    if missing := [repr(key) for key, value in found.items() if value is _NO_VALUE]:
        message = f"{keyword}: {given.name} has no value for {some_of(missing)}"
        advice = "Index it by just those that it is for, and give each a value."
        if len(missing) == len(found):
            raise InputError(f"{message}. {advice}")
        warn(f"{message}, so the instance's own is used there. {advice}")
    return {key: value for key, value in found.items() if value is not _NO_VALUE}


def quantity(what: str, value: object, *, variable: bool = True) -> Quantity:
    """A number of 0 or more, or an expression, which has variables only if it may be `variable`."""
    if not _is_expression(value):
        value = value.item() if isinstance(value, np.generic) else value
        check_number(what, value, zero=True)
    elif not variable and any(True for _ in identify_variables(value)):
        raise InputError(f"{what} must be a number or a Param, and not a variable; got {value}.")
    elif "pint" in sys.modules:  # or else nothing has units
        with suppress(UnitsError):
            # The instance says what the numbers mean, and the block's own rows have no units.
            unit = pyo.units.get_units(value)
            value = value if str(unit) in ("dimensionless", "None") else value / unit
    return value


def _is_expression(value: Any) -> bool:
    numeric = hasattr(type(value), "is_numeric_type") and not isinstance(value, Real)
    return numeric and value.is_numeric_type() and not _is_table(value)


def _is_table(value: object) -> bool:
    return isinstance(value, IndexedComponent) and value.is_indexed()


def _default(table: Any, key: Hashable) -> Any:
    """What a table has for a key that it does not list, or None."""
    if hasattr(table, "__missing__"):
        return None if isinstance(value := table[key], list) and not value else value
    if _is_table(table) and not table.index_set().isfinite() and key in table.index_set():
        # A new variable for every node might be one that the model never limits.
        return _entry(table, key) if table.ctype is pyo.Param else _NO_VALUE
    return None


def _entry(table: IndexedComponent, key: Hashable) -> Any:
    own_param = table.ctype is pyo.Param and not table.is_reference()
    if own_param and key not in table and table.default() is pyo.Param.NoValue:
        return _NO_VALUE
    try:
        return table[key]
    except (KeyError, ValueError):
        return _NO_VALUE


def _takes(rule: Any, arguments: int) -> bool:
    with suppress(TypeError, ValueError):
        return bool(inspect.signature(rule).bind(*range(arguments)))
    return False


def _flattened(key: Hashable) -> Index:
    return sum(map(_flattened, key), ()) if isinstance(key, tuple) else (key,)
