"""A model's arguments as TOML: read as people save it, and written so that it reads back."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from nlmebayes.errors import ModelError
from nlmebayes.language.expression import show_number
from nlmebayes.language.syntax import error_at
from nlmebayes.model.arguments import KEYS, TABLES
from nlmebayes.model.mean_function import signature_of
from nlmebayes.model.prior_text import prior_text
from nlmebayes.options import require_known, require_readable

FORMAT_VERSION = 1
MOST_BYTES = 1_000_000
MOST_KEY_PARTS = 50

FILE_KEYS = (*(key for key in KEYS if key != "mean"), "format_version")
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# tomllib takes time and memory in the square of a dotted key's length.
ENDLESS_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MOST_KEY_PARTS}}}""")
ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t"}


def read_text(path: str | os.PathLike[str]) -> str:
    try:
        with open(os.fspath(path), "rb") as file:
            content = file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"The file cannot be opened ({reason}). Check the path.") from None
    if len(content) > MOST_BYTES:
        raise ModelError(f"The file has more than {MOST_BYTES:,} bytes. Check that it is the model, not data.")
    marked = [encoding for marks, encoding in MARKS if content.startswith(marks)]
    for encoding in marked or ("utf-8", "cp1252"):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise ModelError("The file is not text in a known encoding. Save it as plain text, in UTF-8.")


def read_arguments(text: str) -> dict[str, Any]:
    """The keyword arguments of the model that the text describes."""
    content = load_tables(re.sub("\r\n?", "\n", text.lstrip("\ufeff")))
    require_readable("The model", content.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    if "mean" in content:
        raise ModelError("A model file cannot hold a `mean` function. Write the mean in `formula`.")
    require_known("A model", content, FILE_KEYS)
    return {
        key: flatten(value) if key in TABLES and isinstance(value, dict) else value for key, value in content.items()
    }


def misplaced_key_hint(arguments: Mapping[str, Any]) -> str:
    """TOML puts every line under the heading above it, which surprises those who add a line at the end."""
    for table in TABLES:
        for key in arguments[table] if isinstance(arguments.get(table), dict) else ():
            if key in FILE_KEYS and key not in TABLES and (key != "sigma" or table in ("params", "define")):
                return f"\n{key} stands under [{table}] and so belongs to it. Move it above the first heading."
    return ""


def write_arguments(arguments: Mapping[str, Any]) -> str:
    lines = [
        f"# The mean is the Python function {signature_of(value).name}."
        if key == "mean"
        else f"{key} = {_value(value)}"
        for key, value in arguments.items()
        if key not in TABLES
    ]
    for table in TABLES:
        if table in arguments:
            lines += ["", f"[{table}]"]
            lines += [f"{_key(name)} = {_value(value)}" for name, value in arguments[table].items()]
    return "\n".join(lines) + "\n"


def load_tables(text: str) -> dict[str, Any]:
    if ENDLESS_KEY.search(text):
        raise ModelError(f"A name has {MOST_KEY_PARTS} dots or more. Shorten it.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _not_toml(text, str(error)) from None
    except (RecursionError, ValueError):
        raise ModelError("A value is nested too deeply or has too many digits. Simplify it.") from None


def _not_toml(text: str, complaint: str) -> ModelError:
    message = f"This is not valid TOML: {complaint}."
    remedy = 'Write each line as key = "text" or key = 0.5, and each key once.'
    place = re.search(r"\(at line (\d+), column (\d+)\)$", complaint)
    if place is None:
        return ModelError(f"{message} {remedy}")
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2]) - 1
    if re.search("[“”‘’„]", line):
        remedy = "Use straight quotation marks."
    elif re.search(r"=\s*-?\d+,\d", line):
        remedy = "Write decimals with a point."
    elif line[column : column + 1].isspace():
        remedy = "This is a special kind of space. Type an ordinary one."
    elif column < line.find("="):
        remedy = 'Put quotes around a key with brackets, spaces or accents: "sd(Subject:lKa)" = 0.5.'
    return error_at(line, column, f"{message} {remedy}")


def flatten(table: dict[str, Any]) -> dict[str, Any]:
    """TOML reads variance.power = 1 as a table within a table. Here the dot is part of the name."""
    flat: dict[str, Any] = {}
    pending = list(table.items())[::-1]
    while pending:
        name, value = pending.pop()
        if isinstance(value, dict) and value:
            pending += [(f"{name}.{key}", inner) for key, inner in value.items()][::-1]
        elif name in flat:
            raise ModelError(f"{name!r} is given twice, with quotes and without. Keep one.")
        else:
            flat[name] = value
    return flat


def _key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else _quote(name)


def _value(value: Any) -> str:
    if isinstance(value, float):
        return show_number(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_quote, value))}]"
    return _quote(value if isinstance(value, str) else prior_text(value))


def _quote(text: str) -> str:
    if '"' in text and "'" not in text and text.isprintable():
        return f"'{text}'"
    escaped = re.sub(r'["\\\x00-\x1f\x7f]', lambda c: ESCAPES.get(c[0], f"\\u{ord(c[0]):04X}"), text)
    return f'"{escaped}"'
