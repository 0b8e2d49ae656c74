"""Sums of blocks along one fixed binary tree.

Floating-point addition is not associative, so the order is tied to block numbers alone. A shard
adds up whichever whole subtrees it holds, the driver adds the rest, and the bits come out the same.
Under the median each group of blocks has a tree of its own.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rayopt.core import Array, Arrays, Block, Piece, Sums


@dataclass
class Node:
    """The blocks numbered `start` to `stop - 1`, added up."""

    start: int
    stop: int
    #: Σ size × gradient, shape (queries, d).
    total: Array
    #: Σ size × (inner products of the queries' gradients), from which the noise follows.
    products: Array
    sums: Sums
    rows: list[Arrays]
    #: The samples in the total, and the blocks that were left out of it as not finite.
    size: int
    outvoted: int = 0


@np.errstate(over="ignore", invalid="ignore")
def leaf(block: Block, piece: Piece) -> Node:
    total = float(block.size) * piece.value
    # einsum, unlike BLAS, adds in the same order whatever the memory alignment.
    products = np.einsum("id,jd->ij", total, piece.value)
    rows = [piece.rows] if piece.rows else []
    return Node(block.number, block.number + 1, total, products, piece.sums, rows, block.size)


@np.errstate(over="ignore", invalid="ignore")
def root(blocks: Sequence[Block], pieces: Sequence[Piece]) -> Node:
    """What `fold` makes of the leaves of a whole batch, in a few calls and all in memory."""
    values, sizes = np.array([piece.value for piece in pieces]), [block.size for block in blocks]
    totals = values * np.array(sizes, dtype=float)[:, None, None]
    both = np.concatenate([totals, np.einsum("bid,bjd->bij", totals, values)], axis=2)
    sums, count, width = [piece.sums for piece in pieces], len(pieces), 1
    summed = any(sums)
    while width < count:
        both[: count - width : 2 * width] += both[width :: 2 * width]
        for left in range(0, summed * (count - width), 2 * width):
            sums[left] = add_sums(sums[left], sums[left + width])
        width *= 2
    rows, split = [piece.rows for piece in pieces if piece.rows], values.shape[2]
    return Node(0, count, both[0, :, :split], both[0, :, split:].copy(), sums[0], rows, sum(sizes))


def add_sums(left: Sums, right: Sums) -> Sums:
    return {name: left.get(name, 0) + right.get(name, 0) for name in {**left, **right}}


def stack_rows(rows: Sequence[Arrays]) -> dict[str, Array]:
    names = dict.fromkeys(name for part in rows for name in part)
    return {name: np.concatenate([part[name] for part in rows if name in part]) for name in names}


def _siblings(left: Node, right: Node, count: int, groups: int) -> bool:
    if left.stop != right.start:
        return False
    width, group = left.stop - left.start, left.start * groups // count
    first, end = -(-group * count // groups), -(-(group + 1) * count // groups)
    return (left.start - first) % (2 * width) == 0 and right.stop == min(left.stop + width, end)


@np.errstate(over="ignore", invalid="ignore")
def _join(left: Node, right: Node) -> Node:
    total, products = left.total + right.total, left.products + right.products
    sums = add_sums(left.sums, right.sums)
    counts = left.size + right.size, left.outvoted + right.outvoted
    return Node(left.start, right.stop, total, products, sums, left.rows + right.rows, *counts)


def fold(nodes: Iterable[Node], count: int, groups: int = 1) -> list[Node]:
    """Join siblings among `nodes`, which come in block order from a batch of `count` blocks.

    It holds only O(log count) nodes at a time. Given every block, it returns each group's root.
    """
    stack: list[Node] = []
    for node in nodes:
        while stack and _siblings(stack[-1], node, count, groups):
            node = _join(stack.pop(), node)
        stack.append(node)
    return stack


def merge(shares: Iterable[Iterable[Node]], count: int, groups: int) -> list[Node]:
    """`fold` for what several shards hold, in any order."""
    nodes = sorted((node for share in shares for node in share), key=lambda node: node.start)
    return fold(nodes, count, groups)
