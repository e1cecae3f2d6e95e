"""The [records] tables of the starter file."""

from collections.abc import Collection, Iterator
from pathlib import Path

from gformula.cli.starter.records import RecordDraft
from gformula.cli.starter.toml_lines import key_line, one_line, path_from


def records_lines(draft: RecordDraft, wanted: Collection[str], folder: Path) -> Iterator[str]:
    yield "# Each table below makes one column from dated records. Add the confounders that matter."
    yield "# A column keeps its value at time zero, unless it is listed under [[variables]]."
    for label in draft.unused_tables:
        yield one_line(f"# {label} is not used, as it has no id and date that could be told.")
    for name, entry in draft.entries.items():
        if name not in wanted:
            continue
        source = entry.table.source
        assert source.path
        yield f"\n[records.{name}]  # GUESS: {entry.comment}"
        yield key_line("file", path_from(folder, source.path))
        if source.reading.sheet:
            yield key_line("sheet", source.reading.sheet)
        if entry.table.id != draft.told.id:
            yield key_line("id", entry.table.id)
        yield from (key_line(key, value) for key, value in entry.keys.items() if value)
