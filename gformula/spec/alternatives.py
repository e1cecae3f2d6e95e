"""How the keys of an alternative change an analysis."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from gformula.errors import InputError, Problems, suggest
from gformula.spec.base import Settings
from gformula.spec.records import names_a_file
from gformula.spec.variables import Variable

MAIN, CRUDE, COMPLETE_CASES = "main", "crude", "complete cases"
FILE_KEYS = ("file", "baseline_file", "target_file")
MAIN_ONLY = ("alternatives", "report", "sensitivity")
Table = TypeVar("Table", bound=Settings)


def normalised(changes: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """Put the tables of an analysis file, or an alternative's changes to them, in one form.

    The keys of [data] go to the top level, paths start from `folder`, and None becomes false.
    """
    keys = _without_none(changes)
    if isinstance(keys.get("data"), dict):
        keys = keys.pop("data") | keys
    for key in FILE_KEYS:
        if isinstance(keys.get(key), str):
            keys[key] = _path(folder, keys[key])
    if "records" in keys:
        keys["records"] = _with_paths_from(folder, keys["records"])
    return keys


def _path(folder: Path, written: str | Path) -> Path:
    return folder / str(written).replace("\\", "/")


def _with_paths_from(folder: Path, records: Any) -> Any:
    """Make the paths in the tables under [records] start from this folder.

    Whatever is malformed is left for their own checks.
    """

    def placed(key: str, value: Any) -> Any:
        if key == "codes" and isinstance(value, dict):
            return {column: placed(key, codes) for column, codes in value.items()}
        if (key == "file" and isinstance(value, str)) or (key == "codes" and names_a_file(value)):
            return _path(folder, value)
        return value

    if not isinstance(records, dict):
        return records
    return {
        name: {k: placed(k, value) for k, value in keys.items()} if isinstance(keys, dict) else keys
        for name, keys in records.items()
    }


def _without_none(table: Mapping[str, Any]) -> dict[str, Any]:
    """Replace None by false at every depth, as an analysis file has no None."""
    return {
        key: _without_none(value) if isinstance(value, dict) else False if value is None else value
        for key, value in table.items()
    }


def changed(settings: Table, changes: Mapping[str, Any]) -> Table:
    """Apply an alternative's changes to some settings, and check the result.

    A table changes only the keys that it names, and false removes a key.
    """
    fields, problems = type(settings).model_fields, Problems()
    keys = {key: getattr(settings, key) for key in settings.model_fields_set}
    for key, value in changes.items():
        now = getattr(settings, key) if key in fields else None
        with problems.collect(key):
            if key not in fields and (homes := _tables_with(key, settings)):
                raise InputError(f"name its table too, as in {homes[0]}.{key}.")
            if value is False and key in fields and not isinstance(fields[key].default, bool):
                keys.pop(key, None)
            elif isinstance(value, dict) and isinstance(now, Settings):
                keys[key] = changed(now, value)
            elif isinstance(value, dict) and key == "variables":
                keys[key] = _changed_variables(now or (), value)
            elif isinstance(value, dict) and key in ("strategies", "records", "sweep"):
                keys[key] = _changed_by_name(now or {}, value)
            else:
                keys[key] = value
    problems.raise_any()
    return type(settings)(**keys)


def _tables_with(key: str, settings: Settings) -> list[str]:
    """Name the inner tables that have this key."""
    tables = {name: type(table) for name, table in settings if isinstance(table, Settings)}
    return [name for name, table in tables.items() if key in table.model_fields]


def _changed_variables(listed: tuple[Variable, ...], changes: Mapping[str, Any]) -> list[Variable]:
    """Change or remove variables by their column, keeping their order."""
    by_column = {variable.column: variable for variable in listed}
    for column, change in changes.items():
        if column not in by_column:
            raise InputError(
                f"{column} is not among them. {suggest(column, by_column)} To add a variable, "
                "give the whole list."
            )
        if change is False:
            del by_column[column]
        elif isinstance(change, dict):
            before = by_column[column]  # `Normal` and its kind allow no other family
            keys = {key: getattr(before, key) for key in {*before.model_fields_set, "family"}}
            by_column[column] = changed(Variable(**keys), change)
        else:
            by_column[column] = change
    return list(by_column.values())


def _changed_by_name(before: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Change, add or remove the named entries of a table such as [strategies]."""
    after = {**before, **changes}
    for name, change in changes.items():
        if change is False and name not in before:
            raise InputError(f"there is no '{name}' to remove. {suggest(name, before)}")
        if isinstance(before.get(name), Settings) and isinstance(change, dict):
            after[name] = changed(before[name], change)
    return {name: entry for name, entry in after.items() if entry is not False}
