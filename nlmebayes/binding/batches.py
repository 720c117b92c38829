"""Units packed into batches of a few standard shapes. No cluster is cut, so log-likelihoods add up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import numpy as np

from approximations.density import Density
from approximations.layouts.base import Effects, Layout
from approximations.layouts.crossed import Crossed
from approximations.layouts.nested import Nested
from approximations.observation.base import Observation
from approximations.theta import Packing
from nlmebayes.binding import shapes
from nlmebayes.binding.mean import Mean
from nlmebayes.binding.units import Stack, Units
from nlmebayes.data.labels import Integers
from nlmebayes.errors import DataError

# chunks: many small batches of one shape. classes: one batch for each class of lengths. whole: one batch.
# exact: one batch with no padding among the groups.
Batching = Literal["chunks", "classes", "whole", "exact"]

# A dense product takes about this many steps in the time that one scattered addition takes.
DENSE_ADVANTAGE = 200
MOST_DENSE, MOST_ENTRIES = 8192, 200_000_000  # a few gigabytes


@dataclass(frozen=True)
class Batch:
    density: Density
    rows: Integers  # each cell's row
    present: np.ndarray
    groups: tuple[Integers, ...]  # for each level, the groups in their order here; padding follows them
    clusters: Integers

    def zeros(self) -> Effects:
        return tuple(np.zeros(shape) for shape in self.density.layout.shapes)  # type: ignore[misc]

    def take(self, effects: Sequence[np.ndarray]) -> Effects:
        """This batch's share of arrays that have all the groups on their last axis."""
        taken = []
        for values, groups, (_, count) in zip(effects, self.groups, self.density.layout.shapes, strict=False):
            taken.append(np.zeros((*values.shape[:-1], count), dtype=values.dtype))
            taken[-1][..., : len(groups)] = values[..., groups]
        return tuple(taken)  # type: ignore[arg-type]


def make_batches(
    mean: Mean, observation: Observation, packing: Packing, units: Units, counts: Sequence[int], batching: Batching
) -> tuple[Batch, ...]:
    """The mean and the observation model hold one value a row. `counts` has each level's number of groups."""
    stack = units.recurring or units.observed
    constant = {key for key, values in mean.inputs.items() if _is_constant(values, stack)}
    if units.is_nested:
        plans = list(_nested_plans(units, packing, batching))
    else:
        plans = [_crossed_plan(units, packing, counts, batching)]
    batches = []
    for plan in plans:
        filled = np.pad(plan.members, (0, plan.layout.units - len(plan.members)), mode="edge")
        rows, present = units.observed.grid(filled, plan.heights[0])
        present[:, len(plan.members) :] = False
        laid_out = replace(jax.tree.map(_taking(rows), observation), present=present)
        density = Density(
            _lay_out(mean, units, filled, rows, plan.heights[1], constant), laid_out, plan.layout, packing
        )
        batches.append(Batch(jax.device_put(density), rows, present, plan.groups, plan.clusters))
    return tuple(batches)


@dataclass(frozen=True)
class _Plan:
    members: Integers  # units
    heights: tuple[int, int]  # of the observed rows, and of all that recur
    layout: Layout
    groups: tuple[Integers, ...]
    clusters: Integers


def _nested_plans(units: Units, packing: Packing, batching: Batching) -> Iterator[_Plan]:
    codes = [groups[0] for groups in units.groups]
    cluster_of = codes[0] if codes else np.arange(len(units))
    class_of = np.zeros(len(units), dtype=np.intp)
    if units.are_series and batching in ("chunks", "classes"):
        longest = np.zeros(cluster_of.max() + 1, dtype=np.intp)
        np.maximum.at(longest, cluster_of, (units.recurring or units.observed).lengths)
        class_of = shapes.length_classes(longest, np.bincount(cluster_of))[cluster_of]
    order = np.lexsort((*codes[::-1], class_of))
    for members in np.split(order, np.flatnonzero(np.diff(class_of[order])) + 1):
        heights = _heights(units, members)
        starts = [np.diff(level[members], prepend=-1) != 0 for level in codes or [cluster_of]]
        edges = np.append(np.flatnonzero(starts[0]), len(members))
        size = len(members) if batching == "exact" else shapes.whole_size(len(members))
        if batching == "chunks":
            size = max(shapes.chunk_size(len(members), max(heights)), shapes.round_up(np.diff(edges).max(), 2))
        chunks = list(_chunks(edges, size))
        counts = _group_counts(starts[: len(codes)], chunks, size, batching)
        for chunk in chunks:
            own = members[chunk]
            groups = tuple(level[own][is_start[chunk]] for level, is_start in zip(codes, starts, strict=False))
            owners = _owners([is_start[chunk] for is_start in starts[: len(codes)]], counts, size)
            layout = Nested(owners, tuple(zip(packing.effects, (count for count, _ in counts), strict=True)), size)
            yield _Plan(own, heights, layout, groups, groups[0] if groups else own)


def _chunks(edges: Integers, size: int) -> Iterator[slice]:
    first = 0
    while first < edges[-1]:
        last = edges[np.searchsorted(edges, first + size, side="right") - 1]
        yield slice(first, last)
        first = last


def _group_counts(
    starts: list[np.ndarray], chunks: list[slice], size: int, batching: Batching
) -> list[tuple[int, bool]]:
    """For each level, the groups in a chunk, and whether each has just one member."""
    found: list[tuple[int, bool]] = []
    inside, members = size, sum(chunk.stop - chunk.start for chunk in chunks)
    for is_start in reversed(starts):
        is_single = is_start.sum() == members
        if not is_single:
            most = max(int(is_start[chunk].sum()) for chunk in chunks)
            inside = most if batching == "exact" else min(inside, max(1 << (most - 1).bit_length(), 8))
        found.insert(0, (inside, bool(is_single)))
        members = is_start.sum()
    return found


def _owners(starts: list[np.ndarray], counts: list[tuple[int, bool]], size: int) -> tuple[Any, ...]:
    owners = []
    for level, (is_start, (_, is_single)) in enumerate(zip(starts, counts, strict=True)):
        is_innermost = level + 1 == len(starts)
        owner = (np.cumsum(is_start) - 1)[slice(None) if is_innermost else starts[level + 1]]
        members = size if is_innermost else counts[level + 1][0]
        owners.append(None if is_single else np.pad(owner, (0, members - len(owner)), mode="edge").astype(np.int32))
    return tuple(owners)


def _crossed_plan(units: Units, packing: Packing, counts: Sequence[int], batching: Batching) -> _Plan:
    members = np.arange(len(units))
    size = shapes.round_up(len(units) + 1, 4)  # the last unit is padding, for the padded pairs to point at
    padded = [count if batching == "exact" else max(shapes.round_up(count, 4), 8) for count in counts]
    sizes = [effects * count for effects, count in zip(packing.effects, padded, strict=True)]
    lead = max((level for level, groups in enumerate(units.groups) if len(groups) == 1), key=sizes.__getitem__)
    leaders, dense = units.groups[lead][0], sum(sizes) - sizes[lead]
    lengths = np.bincount(leaders)
    others = sum(packing.effects[level] for level in units.slots if level != lead)
    scattered, spelt_out = others**2 * int(lengths @ (lengths - 1)) // 2, sizes[lead] * dense
    if dense > MOST_DENSE or min(scattered, spelt_out) > MOST_ENTRIES:
        raise DataError(
            f"The crossed factors other than the largest have about {dense:,} random effects, which are factored "
            f"as one matrix with {min(scattered, spelt_out):,} links to the largest. The limits are {MOST_DENSE:,} "
            f"and {MOST_ENTRIES:,}. Use fewer effects or groups, or write (1|a/b) if b's labels repeat within a."
        )
    pairs = None
    if spelt_out > MOST_ENTRIES or (scattered <= MOST_ENTRIES and DENSE_ADVANTAGE * scattered < spelt_out * dense):
        pairs = _pairs(leaders, lengths)
        pairs = np.pad(
            pairs, ((0, 0), (0, shapes.round_up(pairs.shape[1] + 1, 4) - pairs.shape[1])), constant_values=size - 1
        )
    groups = tuple(
        np.pad(slot, (0, size - len(units)), mode="edge").astype(np.int32) for level in units.groups for slot in level
    )
    layout = Crossed(groups, pairs, units.slots, lead, tuple(zip(packing.effects, padded, strict=True)), size)
    return _Plan(members, _heights(units, members), layout, tuple(map(np.arange, counts)), np.zeros(1, dtype=np.intp))


def _pairs(owners: Integers, lengths: Integers) -> Any:
    """Each pair of members that have one owner."""
    order = np.argsort(owners, kind="stable")
    later = np.cumsum(lengths)[owners[order]] - np.arange(len(order)) - 1
    first = np.repeat(np.arange(len(order)), later)
    second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    return order[np.stack([first, second])].astype(np.int32)


def _heights(units: Units, members: Integers) -> tuple[int, int]:
    observed, recurring = (
        stack.lengths[members].max() for stack in (units.observed, units.recurring or units.observed)
    )
    return shapes.round_rows(observed), shapes.round_rows(recurring)


def _is_constant(values: np.ndarray, stack: Stack) -> bool:
    """Within every unit. Such an input is kept once a unit, and so is all that is computed from it."""
    firsts = np.repeat(stack.rows[stack.starts], stack.lengths)
    return bool((values[..., stack.rows] == values[..., firsts]).all())


def _taking(rows: Integers) -> Any:
    return lambda values: values.take(rows, axis=-1)


def _lay_out(mean: Mean, units: Units, members: Integers, rows: Integers, height: int, constant: set[str]) -> Mean:
    if units.recurring is not None:
        stack, observed = units.recurring, rows
        rows = stack.grid(members, height)[0]
        places = np.argsort(stack.rows)[observed] - stack.starts[members]
        mean = replace(mean, is_first=mean.is_first[rows], observed=places.astype(np.int32))
    inputs = {key: values.take(rows[:1] if key in constant else rows, axis=-1) for key, values in mean.inputs.items()}
    slot_of = jax.tree.map(_taking(rows), units.slot_of)
    return replace(mean, inputs=inputs, slot_of=slot_of, slots=units.slots)
