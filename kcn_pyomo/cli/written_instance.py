"""How kcn generate and kcn import end."""

from pathlib import Path

import kcn_pyomo as kcn
from kcn_pyomo.cli.terminal import show


def write_and_show(instance: "kcn.Instance", file: Path) -> None:
    from kcn_pyomo.cli.summaries import show_instance
    from kcn_pyomo.evaluation.evaluator import measure
    from kcn_pyomo.network.instance import tables_of
    from kcn_pyomo.report.comparison import link_name
    from kcn_pyomo.report.wording import Units, counted, figure, milliseconds

    kcn.write_instance(instance, file)
    show_instance(instance, file)
    tables, units = tables_of(instance), Units.of(instance)
    rate, volume = float(tables.demand.rate.sum()), float(tables.demand.volume.sum())
    traffic = f", or {units.traffic(volume)}" if units.has_sizes else ""
    show(f"Demand is {figure(rate, 4)} requests/s{traffic}.")
    room = [capacity for capacity in instance.capacity.values() if capacity]
    show(
        f"Storage is {units.size(sum(room))} in {counted(len(room), 'cache')}, for a catalogue of "
        f"{units.size(int(tables.items.size[tables.items.cacheable].sum()))}."
    )
    # On the requests' own paths: the best routing of a large instance would take a while.
    empty, start = measure(tables, "delay", tables.pinned), "With empty caches"
    if tables.has_choice:
        paths = "all paths" if tables.any_route else counted(len(tables.alternatives), "other path")
        show(f"Requests have a choice among {paths}.")
        start += " and no such choice"
    where = "".join(f", on {link_name(link)}" for link in empty.busiest_links(1))
    verdict = f"and the mean delay is {milliseconds(empty.delay)}"
    show(
        f"{start} the highest link load is {empty.max_load:.4g}{where}, "
        f"{verdict if empty.stable else 'which is overloaded'}."
    )
    show(f"Wrote {file}.")
