"""Rows and columns of totals in a table of demand, which would otherwise count twice."""

import polars as pl

from kcn_pyomo.errors import InputError, some_of, warn

TOTAL = "Total"
_WORDS = (
    "(grand |sub-? ?)?totals?|total g[ée]n[ée]ral|totale?( complessivo)?|totaal|eindtotaal"
    "|gesamt(ergebnis|summe)?|(zwischen)?summe|итого|всего|合计|总计|合計|総計"
)
_LOOSE_WORDS = rf"({_WORDS})( .*)?|.* ({_WORDS}|ergebnis)|(all|sum|overall)( .*)?"
_TOLERANCE = 0.01  # for rounding in the rows that were added up


def is_total(label: pl.Expr, *, loosely: bool) -> pl.Expr:
    """Loosely, a label such as `All` or `East Total` may be a total, if its figure says so too."""
    words = _LOOSE_WORDS if loosely else _WORDS
    return label.str.contains(rf"(?i)^[(*]?({words})[:)*]?$").fill_null(False)


def without_totals(pairs: pl.DataFrame, name: str, choice: str | None) -> pl.DataFrame:
    """`pairs` has a `count` and a first `line` for each `source` and `item`."""
    marks = {f"{role} total": is_total(pl.col(role), loosely=True) for role in ("source", "item")}
    sure = is_total(pl.col("source"), loosely=False) | is_total(pl.col("item"), loosely=False)
    marked = pairs.with_row_index().with_columns(sure=sure, **marks)
    suspect = pl.any_horizontal(*marks)
    rows, rest = marked.filter(suspect).rows(named=True), marked.filter(~suspect)
    if choice == "keep" or not rows:
        return pairs
    by = {r: rest.group_by(r).agg(pl.col("count").sum(), pl.len()) for r in ("source", "item")}
    sums = {role: {row[0]: row[1:] for row in groups.rows()} for role, groups in by.items()}
    whole, confirmed = (float(rest["count"].sum()), len(rest)), set()
    for row in rows:
        roles = [role for role in sums if row[f"{role} total"]]
        row["label"] = label = repr(row[roles[0]])
        # "East Total" is the sum for the source or the item East.
        own = [row[role].rpartition(" ")[0] for role in roles]
        groups = [whole, *(sums[role].get(key) for role in sums for key in [row[role], *own])]
        tolerance, fewest = (_TOLERANCE, 0) if row["sure"] else (1e-9, 2)
        totals = [total for total, parts in filter(None, groups) if parts >= fewest]
        adds_up = any(abs(row["count"] - total) <= tolerance * total for total in totals)
        if adds_up or (row["sure"] and choice == "drop"):
            confirmed.add(label)
        elif row["sure"]:
            raise InputError(
                f"{name}, line {row['line']}: {label} is named like a total, but is not the "
                "sum of the other rows. Say what to do with --totals drop or --totals keep."
            )
    if dropped := [row for row in rows if row["label"] in confirmed]:
        listed = some_of([*{f"{row['label']} (line {row['line']})": None for row in dropped}])
        warn(f"{name}: passed over the totals {listed}. --totals keep takes them as demand.")
    return pairs.filter(~pl.int_range(pl.len()).is_in([row["index"] for row in dropped]))
