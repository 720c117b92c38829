"""Numbers and missing values as people write them."""

import re

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"})
# Among labels these could be meant: sodium, a genotype. The last are Stata's and SAS's kinds of missing.
MISSING_AMONG_NUMBERS = re.compile(r"na|nan|n/a|n\.a\.|null|\.[a-z_]", re.IGNORECASE)
SPACERS = " \u00a0\u202f'’"  # these group thousands, whatever the decimal mark
OTHER_MARK = {".": ",", ",": "."}


def _number(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[mark]}{SPACERS}][0-9]{{3}})+"
    digits = rf"(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|Inf|inf|Infinity)")


NUMBER_WITH = {mark: _number(mark) for mark in OTHER_MARK}
TO_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + SPACERS)) for mark, other in OTHER_MARK.items()
}


def is_number(text: str) -> bool:
    """Whether this is a number, with either decimal mark."""
    return bool(NUMBER_WITH["."].fullmatch(text) or NUMBER_WITH[","].fullmatch(text))


def proves(mark: str, text: str) -> bool:
    """Whether this is a number only with that decimal mark, as 1,5 is and 1,500 is not."""
    return bool(NUMBER_WITH[mark].fullmatch(text)) and not NUMBER_WITH[OTHER_MARK[mark]].fullmatch(text)


def plain(text: str, mark: str) -> str:
    """A number as Python writes it. Any other text is unchanged."""
    return text.translate(TO_PLAIN[mark]) if NUMBER_WITH[mark].fullmatch(text) else text
