"""Reads a life table, from whichever kind of file holds it."""

from collections.abc import Mapping

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._life._labels import sex_of
from exchrisk_jax.files._life._rates import Query, Rates
from exchrisk_jax.files._life._sheet import ROLES, rates_in
from exchrisk_jax.files._life._soa import rates_of
from exchrisk_jax.files._life._xtbml import is_export, is_xml, parse_export, parse_xtbml
from exchrisk_jax.files._source._bytes import Readable, read_bytes
from exchrisk_jax.files._source._sheet import sheet_of
from exchrisk_jax.files._table._blocks import within
from exchrisk_jax.files._table._header import check_roles
from exchrisk_jax.files._table._request import Request


def read_mortality(
    path: Readable,
    *,
    selected_at: int | None = None,
    year: int | None = None,
    sex: str | None = None,
    table_ages: str | None = None,
    sheet: str | None = None,
    block: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
) -> Rates:
    """Read a life table.

    A select and ultimate table gives the rates of a life that is `selected_at` an age, and without
    that its ultimate rates. `table_ages` says whether its rows are "issue" or "attained" ages, in
    place of what the file shows. A file of several years gives the latest, unless a `year` is
    chosen. One of several sexes needs a `sex`: "male", "female" or "both".
    """
    if sex is not None and sex_of(str(sex)) is None:
        raise InputError(f"`sex` must be male, female or both, but is {sex!r:.40}")
    if table_ages not in (None, "issue", "attained"):
        raise InputError(f"`table_ages` must be issue or attained, but is {table_ages!r:.40}")
    name, data = read_bytes(path)
    request = Request.of(decimal, columns, where)
    query = Query(name, request, selected_at, year, sex and sex_of(sex), table_ages)
    if is_xml(data):
        for option, value in (("sheet", sheet), ("block", block)):
            if value is not None:
                raise query.error(f"`{option}` was given, but this is an XTbML table")
        return rates_of(parse_xtbml(data, query), query)
    source = within(sheet_of(name, data, sheet), block)
    if is_export(source):
        return rates_of(parse_export(source, query), query)
    check_roles(request, ROLES)
    return rates_in(source, query)
