"""Placements and results as CSV that a spreadsheet shows as written."""

import csv
import dataclasses
import io
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from operator import attrgetter

from kcn_pyomo.errors import InputError, did_you_mean
from kcn_pyomo.evaluation.results import Evaluation, LinkResult
from kcn_pyomo.io.atomic import write_text
from kcn_pyomo.io.demand.headings import ITEM_NAMES, NODE_NAMES
from kcn_pyomo.io.solution_file import Caches, placement_ids
from kcn_pyomo.io.text.source import FilePath, Source
from kcn_pyomo.io.text.table import FileOptions, composed, escaped, headed_table
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    buffer = io.StringIO()
    plain, quoting = csv.writer(buffer), csv.writer(buffer, quoting=csv.QUOTE_ALL)
    for row in chain([header], rows):
        cells = [escaped(cell) if isinstance(cell, str) else cell for cell in row]
        # A reader skips the spaces after a delimiter, unless they are inside quotes.
        spaced = any(isinstance(cell, str) and cell.startswith(" ") for cell in cells)
        (quoting if spaced else plain).writerow(cells)
    write_text(path, buffer.getvalue())


def write_placement(placement: Placement, path: FilePath) -> None:
    """Write a CSV table with a row (node, item) for each cached item."""
    caches = placement_ids(placement).items()
    write_csv(path, ("node", "item"), ((node, item) for node, held in caches for item in held))


def write_links(evaluation: Evaluation, path: FilePath) -> None:
    """Write a CSV table with a row for each directed link."""
    names = [field.name for field in dataclasses.fields(LinkResult)]
    rows = map(attrgetter(*names), evaluation.links.values())
    write_csv(path, names, ((str(source), str(target), *rest) for source, target, *rest in rows))


def write_sources(evaluation: Evaluation, path: FilePath) -> None:
    """Write a CSV table with a row for each source and each node that answers it.

    What a failure cuts off has a row with no node.
    """
    rows = []
    for source in {**evaluation.sources, **evaluation.cut_off}:
        answers = evaluation.sources[source].answered_by if source in evaluation.sources else {}
        rates = sorted(((str(node), rate) for node, rate in answers.items()), key=lambda a: -a[1])
        if source in evaluation.cut_off:
            rates.append(("", evaluation.cut_off[source]))
        total = sum(rate for _, rate in rates)
        rows += [(str(source), node, rate, rate / total) for node, rate in rates]
    write_csv(path, ("source", "node", "rate", "share"), rows)


def write_changes(
    instance: Instance, current: Placement, placement: Placement, path: FilePath
) -> None:
    """Write a CSV table of what each cache evicts, and then fetches, to reach the placement.

    An item that the instance lacks has no size.
    """
    size, rows = instance.sizes, []
    for node in instance.nodes:
        old, new = (dict.fromkeys(held.get(node, ())) for held in (current, placement))
        for action, items, others in ("evict", old, new), ("fetch", new, old):
            rows += [(str(node), str(i), action, size.get(i)) for i in items if i not in others]
    write_csv(path, ("node", "item", "action", "size"), rows)


def read_placement(
    path: FilePath, instance: Instance, *, options: FileOptions | None = None
) -> dict[Hashable, list[Hashable]]:
    """Read a table (node, item) into a placement with the instance's own labels.

    Items that the instance lacks are left out, with a note.
    """
    options = options or FileOptions()
    listed = placement_in(Source(path, options.encoding), instance, options)
    return without_unknown_items(listed, instance, path)


def placement_in(source: Source, instance: Instance, options: FileOptions) -> Caches:
    """Items that the instance lacks stay, as text."""
    table = headed_table(source, options, {"node": NODE_NAMES, "item": ITEM_NAMES})
    nodes, items = (
        {composed(str(x)): x for x in labels} | {str(x): x for x in labels}
        for labels in (instance.nodes, instance.items)
    )
    placement: Caches = {}
    for row in table.rows():
        node, item = table.label(row, "node", nodes), table.label(row, "item", items)
        if node not in nodes:
            hint = did_you_mean(node, nodes) or " Use one of the instance's nodes."
            raise InputError(f"{table.at(row[0])}: unknown node {node!r}.{hint}")
        placement.setdefault(nodes[node], []).append(items.get(item, item))
    return placement


def without_unknown_items(placement: Caches, instance: Instance, place: object) -> Caches:
    known = tables_of(instance).items
    lacking = {item: None for held in placement.values() for item in held if item not in known}
    known.note_lacking(place, lacking)
    return {node: [i for i in held if i not in lacking] for node, held in placement.items()}
