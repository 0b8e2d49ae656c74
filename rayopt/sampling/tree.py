"""Sums of blocks along one fixed binary tree.

Floating-point addition is not associative, so the order is tied to block numbers alone. A shard
adds up whichever whole subtrees it holds, the driver adds the rest, and the bits come out the same.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayopt.oracle import Array, Arrays, Block, Piece


@dataclass
class Node:
    """The blocks numbered `start` to `stop - 1`, added up."""

    start: int
    stop: int
    #: Σ size × gradient, shape (queries, d).
    total: Array
    #: Σ size × (inner products of the queries' gradients), from which the noise follows.
    products: Array
    sums: Mapping[str, Any]
    rows: list[Arrays]


@np.errstate(over="ignore", invalid="ignore")
def leaf(block: Block, piece: Piece) -> Node:
    total = float(block.size) * piece.value
    # einsum, unlike BLAS, adds in the same order whatever the memory alignment.
    products = np.einsum("id,jd->ij", total, piece.value)
    rows = [piece.rows] if piece.rows else []
    return Node(block.number, block.number + 1, total, products, piece.sums, rows)


def add_sums(left: Mapping[str, Any], right: Mapping[str, Any]) -> dict[str, Any]:
    return {name: left.get(name, 0) + right.get(name, 0) for name in {**left, **right}}


def stack_rows(rows: Sequence[Arrays]) -> dict[str, Array]:
    names = dict.fromkeys(name for part in rows for name in part)
    return {name: np.concatenate([part[name] for part in rows if name in part]) for name in names}


def _siblings(left: Node, right: Node, count: int) -> bool:
    width = left.stop - left.start
    return (
        left.stop == right.start
        and left.start % (2 * width) == 0
        and right.stop == min(left.stop + width, count)
    )


@np.errstate(over="ignore", invalid="ignore")
def _join(left: Node, right: Node) -> Node:
    total, products = left.total + right.total, left.products + right.products
    sums = add_sums(left.sums, right.sums)
    return Node(left.start, right.stop, total, products, sums, left.rows + right.rows)


def fold(nodes: Iterable[Node], count: int) -> list[Node]:
    """Join siblings among `nodes`, which come in block order from a batch of `count` blocks.

    It holds only O(log count) nodes at a time. Given every block, it returns the root alone.
    """
    stack: list[Node] = []
    for node in nodes:
        while stack and _siblings(stack[-1], node, count):
            node = _join(stack.pop(), node)
        stack.append(node)
    return stack
