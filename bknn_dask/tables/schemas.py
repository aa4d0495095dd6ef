"""One type for a column that different files store differently."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby

import pyarrow as pa

from bknn_dask.errors import InputError
from bknn_dask.values.kinds import Column, kind_of, plain, value_type
from bknn_dask.values.names import shown
from bknn_dask.values.numbers import as_lists, as_numbers


def common_schema(schemas: Mapping[str, pa.Schema | None]) -> pa.Schema:
    """The narrowest schema that holds the same columns of all the named files."""
    types: dict[str, tuple[pa.DataType, str]] = {}
    previous = None
    for file, schema in schemas.items():
        if schema is None or (previous is not None and schema.equals(previous)):
            continue
        previous = schema
        for field in schema:
            known, origin = types.get(field.name, (field.type, file))
            if (common := _common_type(known, field.type)) is None:
                raise InputError(
                    f"Column {shown(field.name)} holds {known} in {origin}, but {field.type} in "
                    f"{file}, and no type holds both."
                )
            types[field.name] = common, origin if common == known else file
    return pa.schema({name: type_ for name, (type_, _) in types.items()})


def _common_type(one: pa.DataType, other: pa.DataType) -> pa.DataType | None:
    if one == other:
        return one
    for pair in (one, other), (value_type(one), value_type(other)):
        with suppress(pa.ArrowException):
            schemas = [pa.schema({"": type_}) for type_ in pair]
            return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    kinds = {kind_of(one), kind_of(other)}
    return pa.string() if "text" in kinds and not kinds & {None, "list"} else None


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """`table` in the types of a `common_schema`, with no value changed."""
    if not schema.names or table.schema.equals(schema):
        return table
    columns = []
    for field in schema:
        try:
            columns.append(table[field.name].cast(field.type))
        except pa.ArrowException:
            raise InputError(
                f"Column {shown(field.name)} holds {table[field.name].type} values that do not fit "
                f"{field.type}, its type in other files."
            ) from None
    return pa.Table.from_arrays(columns, schema=schema)


def stack(tables: Sequence[pa.Table]) -> pa.Table:
    """Tables with the same column names, one below the other, as a model is to read them."""
    runs = [pa.concat_tables(run) for _, run in groupby(tables, lambda table: table.schema)]
    if len(runs) == 1:
        return runs[0]
    names = runs[0].column_names
    return pa.table({name: _stack_column(name, [run[name] for run in runs]) for name in names})


def _stack_column(name: str, columns: list[Column]) -> pa.ChunkedArray:
    arrays = [plain(column) for column in columns]
    # A file with no values in a column says nothing of its type.
    types = list({a.type: None for a in arrays if a.null_count < len(a)}) or [arrays[0].type]
    kinds = {kind_of(type_) for type_ in types}
    common = types[0]
    if len(types) > 1:
        if kinds == {"date"}:
            common = pa.timestamp("us")
        elif kinds <= {"number", "boolean"}:
            common = pa.int64() if all(map(pa.types.is_integer, types)) else pa.float64()
        elif kinds <= {"list", "text"} and "list" in kinds:
            common = pa.large_list(pa.string() if "text" in kinds else pa.float64())
        elif "text" in kinds and None not in kinds:
            common = pa.string()
        elif kinds == {"time"} and all(map(pa.types.is_duration, types)):
            common = pa.duration("us")
        elif kinds == {"time"} and all(map(pa.types.is_time, types)):
            common = pa.time64("us")
        else:
            raise InputError(
                f"Column {shown(name)} holds {types[0]} in one file and {types[1]} in another."
            )
    return pa.chunked_array([_convert(array, common) for array in arrays], common)


def _convert(array: pa.Array, type_: pa.DataType) -> pa.Array:
    if array.type == type_:
        return array
    if array.null_count == len(array):
        return pa.nulls(len(array), type_)
    if kind_of(type_) == "list":
        array = as_lists(array)
    elif type_ == pa.float64() or pa.types.is_floating(array.type):
        array = pa.array(as_numbers(array).values)
    return array.cast(type_, safe=False)
