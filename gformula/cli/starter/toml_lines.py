"""Lines of TOML, with comments."""

import json
import os
from pathlib import Path

from gformula.data.columns import show_number


def value_text(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(key_line(key, inner) for key, inner in value.items())} }}"
    return show_number(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def key_line(key: str, value: object, comment: str = "") -> str:
    is_bare = key.isascii() and key.isidentifier()
    line = f"{key if is_bare else value_text(key)} = {value_text(value)}"
    return f"{line}  # {one_line(comment)}" if comment else line


def path_from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return file.resolve().as_posix()


def one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
