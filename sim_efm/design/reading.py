"""The arguments of `efm`, read into a formula and then into a design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from sim_efm.common.notes import Note
from sim_efm.design.columns.smooths import check_df, with_smooths
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.formulas import formula as formulas
from sim_efm.design.from_table import read_data
from sim_efm.design.response import own_family
from sim_efm.design.rows.extras import Extras
from sim_efm.design.tables import Table


def parse_model(
    arguments: Mapping[str, Any], table: Table, environment: Mapping[str, Any]
) -> tuple[formulas.Formula, Any, Extras]:
    """The terms, the family and what goes with the rows, before any row is read."""
    argument: Any = {"missing": "drop", **arguments}.get
    indices = argument("indices")
    if isinstance(indices, str) and indices == "auto":
        indices = None
    parsed = formulas.parse(argument("formula"), argument("linear"), table, indices, argument("by"))
    parsed = with_smooths(parsed, table, environment)
    groups = {name: argument(name) for name in ("strata", "absorb", "random")}
    parsed = formulas.with_groups(parsed, table, **groups)
    extras = Extras(**{one.name: argument(one.name) for one in fields(Extras)})
    return parsed, own_family(argument("family"), parsed.survival), extras


def read_model(
    arguments: Mapping[str, Any], table: Table, environment: Mapping[str, Any]
) -> tuple[Specification, Rows, list[Note]]:
    """The design of rows in memory."""
    parsed, family, extras = parse_model(arguments, table, environment)
    spec, rows, notes = read_data(parsed, table, environment, family, extras)
    df = {name: check_df(value) for name, value in parsed.df.items()}
    spec = replace(spec, formula=arguments["formula"], linear=arguments.get("linear"), df=df)
    return spec, rows, notes


def integer_columns(table: Table, rows: Rows) -> tuple[str, ...]:
    """The columns of whole numbers that the rows hold only as floats, in the design."""
    in_design = (n for n, v in rows.variables.items() if isinstance(v, int) and n in table.names)
    return tuple(name for name in in_design if table.column(name).dtype.kind in "iu")
