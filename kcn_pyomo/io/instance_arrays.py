"""An instance as `.npz`: its requests are arrays of positions."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from kcn_pyomo.arrays import numbered
from kcn_pyomo.errors import located
from kcn_pyomo.io.array_file import Arrays, check_lengths, looked_up, read_arrays, write_arrays
from kcn_pyomo.io.documents import Id
from kcn_pyomo.io.instance_schema import FORMAT, Network, as_texts, network_of
from kcn_pyomo.io.text.source import FilePath, Source
from kcn_pyomo.network.demand import RequestColumns
from kcn_pyomo.network.instance import Instance, tables_of

Entry = TypeVar("Entry")
_NEEDED, _OPTIONAL = ("item", "source", "rate"), ("path", "meta")


class _Document(Network, kw_only=True):
    """The arrays `path` and `meta` point into these lists."""

    request_paths: list[tuple[Id, ...]]
    request_meta: list[Any]

    def first_of_version_2(self) -> str:
        return "a file of arrays"


def read_instance_arrays(source: Source) -> Instance:
    document, arrays = read_arrays(source, _Document, FORMAT, _NEEDED, _OPTIONAL)
    with located(source):
        check_lengths(arrays, _NEEDED + _OPTIONAL)
        requests = RequestColumns(
            arrays["item"],
            arrays["source"],
            arrays["rate"],
            _by_request(arrays, "path", list(map(as_texts, document.request_paths))),
            _by_request(arrays, "meta", document.request_meta),
        )
        return document.instance(lambda *_: requests)


def write_instance_arrays(instance: Instance, path: FilePath) -> None:
    demand = tables_of(instance).demand
    arrays: dict[str, np.ndarray] = {name: getattr(demand, name) for name in _NEEDED}
    routes, number = numbered(demand.route[demand.has_own_path])
    if len(routes):
        arrays["path"] = np.full(len(demand), -1)
        arrays["path"][demand.has_own_path] = number
    if demand.meta:
        arrays["meta"] = np.full(len(demand), -1)
        arrays["meta"][list(demand.meta)] = np.arange(len(demand.meta))
    document = network_of(
        instance,
        _Document,
        request_paths=[tuple(map(str, demand.path(route))) for route in routes.tolist()],
        request_meta=list(demand.meta.values()),
    )
    write_arrays(path, document, arrays)


def _by_request(arrays: Arrays, name: str, entries: Sequence[Entry]) -> dict[int, Entry]:
    if name not in arrays:
        return {}
    found = looked_up(arrays, name, entries, optional=True)
    return dict(zip(np.flatnonzero(arrays[name] >= 0).tolist(), found, strict=True))
