from dataclasses import dataclass
from nlmebayes.estimation.methods.base import Method


@dataclass(frozen=True)
class Nuts(Method):
    name = "nuts"
