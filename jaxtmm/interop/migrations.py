"""Bringing the header of a saved file from an earlier format version up to the current one.

There is one function for each version, which takes a header of the version before it. So the rest
of this folder reads only the current format. `docs/saving.md` lists what each version added.

A migration may add two keys that no file holds, each of which tells the decoder one thing:

- `any_like`, on a node of a class, says that the matching part of `like` may be of another class.
- `plain_paths`, on an opaque node, says that its leaves are named by paths without escapes, and
  that its strings are not among them.
"""

import copy
from collections.abc import Iterator
from typing import Any

Node = dict[str, Any]
_NONE: Node = {"value": None}
_EMPTY: Node = {"tuple": []}


def _nodes(tree: object, key: str) -> Iterator[Node]:
    """Find every node with this key, however deep it is."""
    if isinstance(tree, dict):
        # The keys of `leaves` and `fields` are names, which could be the same as that of a node.
        if isinstance(tree.get(key), str):
            yield tree
        tree = list(tree.values())
    if isinstance(tree, list):
        for child in tree:
            yield from _nodes(child, key)


def _add_field(header: Node, name: str, default: Node, *classes: str) -> None:
    for node in _nodes(header, "class"):
        if node["class"] in classes:
            node["fields"].setdefault(name, default)


def _to_version_2(header: Node) -> None:
    """Give linear models their field of regressors."""
    _add_field(header, "regressors", _EMPTY, "StateSpace", "Pairwise", "Triplet")


def _to_version_3(header: Node) -> None:
    """Give linear models their noise gain, and let a table stand for a semi-Markov chain.

    Such a chain used to be saved as its table, which is how it still loads.
    """
    _add_field(header, "noise_gain", _NONE, "StateSpace", "Pairwise", "Triplet")
    for node in _nodes(header, "class"):
        if node["class"] == "AuxiliaryChain" and "class" in node["fields"]["joint"]:
            node["fields"]["joint"]["any_like"] = True


def _to_version_4(header: Node) -> None:
    """Change nothing, since this version added only states and labels, which are optional."""


def _to_version_5(header: Node) -> None:
    """Give states the rounding error of their log-likelihood, and mark opaque leaves' old names."""
    if "state" in header:
        header["state"].setdefault("excess", {"value": 0.0})
    for node in _nodes(header, "opaque"):
        node["plain_paths"] = True


def _to_version_6(header: Node) -> None:
    """Give nonlinear models and some methods the defaults of their new options."""
    _add_field(header, "angles", _EMPTY, "NonlinearStateSpace", "NonlinearTriplet")
    _add_field(header, "diagonal", _EMPTY, "NonlinearStateSpace")
    _add_field(header, "method", _NONE, "IMM", "GPB2", "KnownJumps")
    _add_field(header, "iterations", {"value": 1}, "Extended", "Unscented")
    _add_field(header, "look_ahead", {"value": False}, "Particle")


def _to_version_7(header: Node) -> None:
    """Give the exact filters over regimes their options for gaps, and `Robust` its two counts.

    Those counts are None, and are filled in once the number of steps has been read.
    """
    _add_field(header, "longest_gap", {"value": 0}, "Forward", "Hamilton")
    _add_field(header, "exact", {"value": True}, "Hamilton")
    state = header.get("state")
    if state and state["method"].get("class") == "Robust":
        counts = dict.fromkeys(("run", "age"), {"value": None})
        state["carry"] = {"carry": "Doubts", "fields": {"state": state["carry"], **counts}}


_MIGRATIONS = (
    _to_version_2,
    _to_version_3,
    _to_version_4,
    _to_version_5,
    _to_version_6,
    _to_version_7,
)
FORMAT_VERSION = len(_MIGRATIONS) + 1


def migrate(header: Node) -> Node:
    """Return a header as the current version would have written it, leaving the given one alone."""
    pending = _MIGRATIONS[header["version"] - 1 :]
    migrated = copy.deepcopy(header) if pending else header
    for migration in pending:
        migration(migrated)
    return migrated
