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
    marked = pairs.with_row_index().with_columns(
        **{f"{role} total": is_total(pl.col(role), loosely=True) for role in ("source", "item")},
        sure=is_total(pl.col("source"), loosely=False) | is_total(pl.col("item"), loosely=False),
    )
    suspect = pl.col("source total") | pl.col("item total")
    suspects, rest = marked.filter(suspect), marked.filter(~suspect)
    if choice == "keep" or not len(suspects):
        return pairs
    by = {r: rest.group_by(r).agg(pl.col("count").sum(), pl.len()) for r in ("source", "item")}
    sums = {role: {row[0]: row[1:] for row in groups.rows()} for role, groups in by.items()}
    whole, rows = (float(rest["count"].sum()), len(rest)), suspects.rows(named=True)
    confirmed = set()
    for row in rows:
        # "East Total" is the sum for the source or the item East.
        own = [row[role].rpartition(" ")[0] for role in sums if row[f"{role} total"]]
        groups = [sums[role].get(label) for role in sums for label in [row[role], *own]]
        adds_up = any(_adds_up(row, *group) for group in [*groups, whole] if group)
        if adds_up or (row["sure"] and choice == "drop"):
            confirmed.add(_label(row))
        elif row["sure"]:
            raise InputError(
                f"{name}, line {row['line']}: {_label(row)} is named like a total, but is not the "
                "sum of the other rows. Say what to do with --totals drop or --totals keep."
            )
    dropped = [row for row in rows if _label(row) in confirmed]
    if dropped:
        listed = some_of([*{f"{_label(row)} (line {row['line']})": None for row in dropped}])
        warn(f"{name}: passed over the totals {listed}. --totals keep takes them as demand.")
    return pairs.filter(~pl.int_range(pl.len()).is_in([row["index"] for row in dropped]))


def _adds_up(row: dict[str, float], total: float, parts: int) -> bool:
    if row["sure"]:
        return abs(row["count"] - total) <= _TOLERANCE * total
    return abs(row["count"] - total) <= 1e-9 * total and parts > 1


def _label(row: dict[str, str]) -> str:
    return repr(row["item"] if row["item total"] and not row["source total"] else row["source"])
