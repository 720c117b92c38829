"""The trees that text is parsed into. They are data: nothing in them is ever run as code."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Text:
    value: str


@dataclass(frozen=True)
class Name:
    """A column, a parameter or a `define`."""

    name: str
    position: int = field(default=0, compare=False, repr=False)


@dataclass(frozen=True)
class Call:
    """A function or an operator: `+ - * / ^ neg < <= > >= == !=`."""

    function: str
    arguments: tuple["Expression", ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.name for node in walk(self) if isinstance(node, Name)))


Expression = Number | Text | Name | Call


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node, parents first and from left to right."""
    pending = [expression]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call):
            pending.extend(reversed(node.arguments))


def names_in(expression: Expression) -> list[str]:
    """The distinct names, in order of appearance."""
    if isinstance(expression, Call):
        return list(expression.names)
    return [expression.name] if isinstance(expression, Name) else []


def substitute(expression: Expression, meanings: Mapping[str, Expression]) -> Expression:
    """The expression with these names replaced by their meanings, which are shared and not copied."""
    match expression:
        case Name(name):
            return meanings.get(name, expression)
        case Call(function, arguments):
            return Call(function, tuple([substitute(argument, meanings) for argument in arguments]))
    return expression


@dataclass(frozen=True)
class Factor:
    """One variable of a linear formula: `Wt`, `log(Wt)`, `I(x ^ 2)` or `C(g, ref='b')`."""

    label: str  # as it stands in coefficient names
    expression: Expression
    categorical: bool = False  # written with C(); otherwise the column's type decides
    reference: str | None = None


Term = tuple[Factor, ...]  # an interaction; the empty one is the intercept


@dataclass(frozen=True)
class RandomTerm:
    """`(terms | tag | a:b)`. `(1|a/b)` is parsed into two of these."""

    terms: tuple[Term, ...]
    grouping: tuple[str, ...]
    tag: str | None = None
    diagonal: bool = False  # written with ||


@dataclass(frozen=True)
class LinearFormula:
    terms: tuple[Term, ...]  # by degree, then as written
    offsets: tuple[Expression, ...] = ()
    random: tuple[RandomTerm, ...] = ()
