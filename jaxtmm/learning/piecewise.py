"""A `PerSeries` fit of more series than memory holds, one batch at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxtmm.learning.interruption import stoppable
from jaxtmm.learning.optimisers.driver import Status
from jaxtmm.learning.problem_set import Outcome
from jaxtmm.learning.provenance import Provenance, require_unchanged
from jaxtmm.learning.result import FitResult
from jaxtmm.models.base import PerSeries
from jaxtmm.models.names import Ids, Tag, names_of, with_names
from jaxtmm.verbs.batches import Batches


def _joined_ids(parts: list[Ids | None]) -> Ids | None:
    if (first := parts[0]) is None or None in parts:
        return None
    ids = Ids([key for part in parts for key in part.keys], first.names)  # type: ignore[union-attr]
    if not ids.are_distinct:
        twice = next(key for key, count in Counter(ids.keys).items() if count > 1)
        raise ValueError(
            f"y: expected all the rows of a series in one batch, but the id {twice!r} is in two"
        )
    return ids


def fit_piecewise(
    fit: Callable[..., FitResult], model: PerSeries, batches: Batches, shared: dict, quiet: bool
) -> FitResult:
    """Call `fit(model, y, **keywords)` on each batch, and keep only what it has found."""

    def calls(quiet: bool) -> Iterator[tuple[Any, Any, dict]]:
        """Every batch has its columns in the order of the first."""
        for part, y, keywords in batches.calls(model, shared, quiet):
            own = names_of(part)._replace(columns=names.columns, inputs=names.inputs)
            yield with_names(part, own), y, keywords

    outcomes: list[Outcome] = []
    ids, checksums, names, stopped = [], [], names_of(model), False
    for part, y, keywords in calls(quiet):
        found = None
        if not stopped:
            with stoppable(lambda: bool(outcomes)):
                found = fit(part, y, **keywords)
        if found is None:  # after Ctrl-C, the other series keep their starts
            found, stopped = fit(part, y, **keywords, max_steps=0), True
        if not outcomes:
            about, names = found._about, found._names
        elif found._about[:2] != about[:2] or found._about.rest != about.rest:
            raise ValueError(
                f"model: the series of batch {len(outcomes)} do not have the free parameters of "
                "batch 0, as some of their matrices were changed by hand; name them in free="
            )
        progress: Any = found._outcome.progress
        if stopped:
            steps = outcomes[0].progress.history.shape[1]
            history = np.pad(progress.history, ((0, 0), (0, steps - 1)))
            status = np.where(
                progress.status == Status.OUT_OF_STEPS, Status.RUNNING, progress.status
            )
            progress = progress._replace(status=status.astype(np.int32), history=history)
        stopped |= bool((progress.status == Status.RUNNING).any())
        outcomes.append(found._outcome._replace(progress=progress))
        ids.append(found._names.ids)
        checksums.append(found._kept("fit").checksum())
        del found, y  # or two batches would be in memory at once
    sizes = [len(outcome.repaired) for outcome in outcomes]
    whole = jax.tree.map(lambda *arrays: np.concatenate(arrays), *outcomes)

    def again() -> Iterator[FitResult]:
        """Each batch's result with its data, which standard errors need."""
        if not batches.repeatable:
            raise ValueError(
                "standard_errors: they read the data again; fit with Batches(a function that "
                "returns the iterator)"
            )
        starts = np.cumsum([0, *sizes])
        for i, (part, y, keywords) in enumerate(calls(True)):
            found, rows = fit(part, y, **keywords, max_steps=0), slice(starts[i], starts[i + 1])
            require_unchanged(found._kept("fit").checksum(), checksums[i])
            outcome = jax.tree.map(lambda a, rows=rows: a[rows], whole)
            yield FitResult(outcome, about, found._provenance, found._tag)

    tag = Tag(names._replace(ids=_joined_ids(ids)), [whole.log_likelihood])
    return FitResult(whole, about, Provenance(None, None, None, parts=again), tag)  # type: ignore[arg-type]
