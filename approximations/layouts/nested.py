"""Any number of nested grouping factors, none and one included.

Levels are eliminated from the innermost outwards. That creates no fill, so the cost is linear in the
number of groups (Pinheiro and Bates 2000, section 2.2.3).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from approximations.layouts import blocks
from approximations.layouts.base import Effects, Factor, Layout
from approximations.pytrees import pytree, static


@pytree
class Nested(Layout):
    """Levels are listed from the outermost. Without any, each unit is a cluster."""

    owners: tuple[Array | None, ...]  # for each level, the group of each group or unit just inside it
    shapes: tuple[tuple[int, int], ...] = static()
    units: int = static()

    def inwards(self, level: int, values: Array) -> Array:
        """From this level's groups to their members."""
        return blocks.gather(values, self.owners[level])

    def outwards(self, level: int, values: Array) -> Array:
        """From the members of this level's groups to their sum."""
        return blocks.total(values, self.owners[level], self.shapes[level][1])

    def spread(self, u: Effects) -> Array:
        local = jnp.zeros((0, self.shapes[0][1] if u else self.units))
        for level, effects in enumerate(u):
            local = self.inwards(level, jnp.concatenate([local, effects]) if level else effects)
        return local

    def sum_units(self, values: Array) -> Array:
        for level in reversed(range(len(self.shapes))):
            values = self.outwards(level, values)
        return values

    def sum_groups(self, values: tuple[Array, ...]) -> Array:
        if not values:
            return jnp.zeros(self.units)
        inside = values[-1]
        for level in reversed(range(len(values) - 1)):
            inside = values[level] + self.outwards(level, inside)
        return inside

    def for_groups(self, values: Array) -> tuple[Array, ...]:
        copies = [values]
        for level in range(len(self.shapes) - 1):
            copies.append(self.inwards(level, copies[-1]))
        return tuple(copies[: len(self.shapes)])

    def factor(self, curvature: Array) -> "NestedFactor":
        levels = []
        for level, (size, _) in reversed(list(enumerate(self.shapes))):
            summed = self.outwards(level, curvature)
            inverse = blocks.inverse_root(summed[-size:, -size:] + blocks.identity(size))
            coupling = None
            if level:
                coupling = blocks.product(inverse, summed[-size:, :-size])
                curvature = summed[:-size, :-size] - blocks.cross_product(coupling, coupling)
            levels.append(Eliminated(inverse, coupling))
        return NestedFactor(self, tuple(reversed(levels)))


class Eliminated(NamedTuple):
    """One level's columns of the factor."""

    inverse: Array  # of its diagonal blocks
    coupling: Array | None  # with the effects of the groups around it

    @property
    def logdet(self) -> Array:
        return blocks.logdet_from(self.inverse)

    def unwhiten(self, z: Array, outer: Array | None) -> Array:
        """This level's part of L⁻ᵀz, given the parts of the levels around it."""
        if self.coupling is not None and outer is not None:
            z = z - blocks.multiply(self.coupling, outer)
        return blocks.multiply_transposed(self.inverse, z)


@pytree
class NestedFactor(Factor):
    layout: Nested
    levels: tuple[Eliminated, ...]

    @property
    def logdet(self) -> Array:
        return self.layout.sum_groups(tuple(level.logdet for level in self.levels))

    def half_solve(self, vector: Effects) -> Effects:
        solved: list[Array] = []
        carried = None  # what the levels inside take from the right side of those around them
        for number, (inverse, coupling) in reversed(list(enumerate(self.levels))):
            size = len(inverse)
            own = blocks.multiply(inverse, vector[number] - (0 if carried is None else carried[-size:]))
            if coupling is not None:
                taken = blocks.multiply_transposed(coupling, own) + (0 if carried is None else carried[:-size])
                carried = self.layout.outwards(number - 1, taken)
            solved.insert(0, own)
        return tuple(solved)

    def unwhiten(self, z: Effects) -> Effects:
        solved: list[Array] = []
        outer = None
        for number, level in enumerate(self.levels):
            solved.append(level.unwhiten(z[number], outer))
            outer = self.layout.inwards(number, stack_inside(outer, solved[-1]))
        return tuple(solved)

    def covariances(self) -> tuple[Array, ...]:
        found = []
        for number, (inverse, coupling) in enumerate(self.levels):
            own = blocks.cross_product(inverse, inverse)
            if coupling is None:
                joint = own
            else:
                outer = self.layout.inwards(number - 1, joint)
                slope = -blocks.cross_product(inverse, coupling)
                cross = blocks.product(slope, outer)
                own = own + blocks.product(cross, slope.swapaxes(0, 1))
                upper = jnp.concatenate([outer, cross.swapaxes(0, 1)], axis=1)
                joint = jnp.concatenate([upper, jnp.concatenate([cross, own], axis=1)])
            found.append(own)
        return tuple(found)


def stack_inside(outer: Array | None, own: Array) -> Array:
    return own if outer is None else jnp.concatenate([outer, own])
