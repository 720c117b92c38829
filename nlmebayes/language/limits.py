"""Limits far above real use, so that no text can exhaust the stack, the memory or a user's patience."""

from nlmebayes.errors import ModelError
from nlmebayes.language.tree import Call, Expression

MOST_CHARACTERS = 20_000  # in one formula
MOST_DEPTH = 150  # comparing two trees takes four of Python's 1,000 stack frames a level
MOST_NODES = 50_000  # in a whole model, once curves and defines are written out
MOST_TERMS = 2_000  # in one linear formula
MOST_FACTORS = 10  # in one interaction or one grouping
MOST_PRODUCTS = 100_000  # of two terms, while a model's linear formulas are multiplied out

TOO_DEEP = (
    f"This is nested more than {MOST_DEPTH} levels deep, where each operator of a long sum counts as a "
    "level. Put parts of a long sum in brackets, or write the expression more simply."
)


class Allowance:
    """What one model may still use, shared between all its formulas."""

    def __init__(self) -> None:
        self._nodes = MOST_NODES
        self._products = MOST_PRODUCTS

    def affords_products(self, count: int) -> bool:
        self._products -= count
        return self._products >= 0

    def spend(self, expression: Expression) -> Expression:
        """The expression itself, once it is known to be safe to recurse over."""
        # Trees share branches, so a tree that was quick to build can be vast. The walk stops in time.
        pending = [(expression, 0)]
        while pending:
            node, depth = pending.pop()
            self._nodes -= 1
            if depth > MOST_DEPTH:
                raise ModelError(TOO_DEEP)
            if self._nodes < 0:
                raise ModelError(
                    f"With its curves and defines written out, the model has more than {MOST_NODES:,} "
                    "names, numbers and operations. Compute the parts that need only data as columns."
                )
            if isinstance(node, Call):
                pending += [(argument, depth + 1) for argument in node.arguments]
        return expression
