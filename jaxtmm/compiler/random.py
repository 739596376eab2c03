"""JAX's random keys and bits, written in terms of the scalar operations of a graph.

Each rule gives the very bits that JAX gives, so a key draws the same in a kernel as outside one.
A key is one node. Making it from its words and taking it apart again leaves no work behind.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtmm.compiler.graph import KEY, Graph, Nodes, Scalar, Unsupported, nodes_of
from jaxtmm.numerics.random import threefry

_WORD = np.dtype(np.uint32)
# About the number of operations in one block of the cipher.
BLOCK_COST = 115


def _joined(low: Scalar, high: Scalar) -> Scalar:
    return low.apply("convert", dtype=KEY) | high.apply("convert", dtype=KEY) << 32


def _words(key: Scalar) -> tuple[Scalar, Scalar]:
    graph = key.graph
    if (words := graph.words.get(key.node)) is not None:
        return Scalar(graph, words[0]), Scalar(graph, words[1])
    return key.apply("convert", dtype=_WORD), (key >> 32).apply("convert", dtype=_WORD)


def _key(first: Scalar, second: Scalar) -> Scalar:
    key = _joined(first, second)
    key.graph.words[key.node] = first.node, second.node
    return key


def _block(key: Scalar, counter: Scalar) -> tuple[Scalar, Scalar]:
    return threefry(_words(key), counter.like(0), counter)


def _counted(graph: Graph, keys: Nodes, shape: tuple[int, ...]) -> tuple[Nodes, Nodes]:
    """Pair each key with the place of each entry in an array of this shape."""
    if not jax.config.jax_threefry_partitionable or math.prod(shape) > 2**32:  # type: ignore[attr-defined]
        raise Unsupported("jax_threefry_partitionable is off, or a draw has over 2^32 entries")
    stored = graph.stored_shape(shape)
    places = graph.constants(np.ravel_multi_index(np.indices(stored), shape) if shape else 0, _WORD)
    if stored != shape:
        stride = math.prod(shape[shape.index(graph.population) + 1 :])
        first = Scalar(graph, graph.member()).apply("convert", dtype=_WORD) * stride
        places = graph.map("add", _WORD, places, first.node)
    return keys.reshape(keys.shape + (1,) * len(shape)), places


def _bits(graph: Graph, keys: Nodes, *, bit_width: int, shape: tuple, **options: Any) -> Nodes:
    if options.get("num_streams", 1) != 1:
        raise Unsupported("the step draws several streams of bits at once")

    def bits(key: Scalar, counter: Scalar) -> Scalar:
        a, b = _block(key, counter)
        return (
            _joined(b, a)
            if bit_width == 64
            else (a ^ b).apply("convert", dtype=f"u{bit_width // 8}")
        )

    return graph.each(bits, *_counted(graph, keys, shape))


def _fold_in(graph: Graph, keys: Nodes, data: Nodes) -> Nodes:
    return graph.each(
        lambda key, n: _key(*_block(key, n.apply("convert", dtype=_WORD))), keys, data
    )


def _split(graph: Graph, keys: Nodes, *, shape: tuple, **_: object) -> Nodes:
    return _fold_in(graph, *_counted(graph, keys, shape))


def _seed(graph: Graph, seeds: Nodes, **_: object) -> Nodes:
    def key(seed: Scalar) -> Scalar:
        low = seed.apply("convert", dtype=_WORD)
        high = (seed >> 32).apply("convert", dtype=_WORD) if seed.dtype.itemsize == 8 else 0
        return _key(low.like(high), low)

    return graph.each(key, seeds)


def _unwrap(graph: Graph, keys: Nodes) -> Nodes:
    words = [word.node for key in keys.ravel().tolist() for word in _words(Scalar(graph, key))]
    return nodes_of(words, (*keys.shape, 2))


def _cipher(graph: Graph, *operands: Nodes) -> list[Nodes]:
    def block(first: Scalar, second: Scalar, a: Scalar, b: Scalar) -> Scalar:
        return _key(*threefry((first, second), a, b))

    return list(np.moveaxis(_unwrap(graph, graph.each(block, *operands)), -1, 0))


# Each takes the graph, and a primitive's operands and parameters. These run the cipher.
CIPHERS: dict[str, Callable[..., Any]] = {
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_split": _split,
    "threefry2x32": _cipher,
}
RANDOM: dict[str, Callable[..., Any]] = CIPHERS | {
    "random_clone": lambda graph, keys: keys,
    "random_seed": _seed,
    "random_unwrap": _unwrap,
    "random_wrap": lambda graph, words, **_: graph.each(_key, words[..., 0], words[..., 1]),
}
