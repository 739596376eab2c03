"""The verb `guess`, which makes a starting model with regimes from the data alone."""

from typing import Any

import numpy as np

from jaxtmm.models import emissions
from jaxtmm.models.arguments import flag, float_dtype, one_of, whole_number
from jaxtmm.models.chains import AuxiliaryChain, MarkovChain
from jaxtmm.models.component import Component, cast
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.types import Numbers, Tabular
from jaxtmm.verbs.read import has_gaps, read, without_padding


def as_batch(y: Tabular, states: Tabular | None, lengths: Numbers | None) -> tuple[np.ndarray, int]:
    """Join x and y into z, of shape (B, T, dz) with NaN in any padding, and return it with dx."""
    data = read(y, states=states, lengths=lengths)
    y = data.y
    lengths = data.lengths
    parts = [np.asarray(data.y, np.float64)]
    if (x := data.states) is not None:
        parts.insert(0, np.broadcast_to(np.asarray(x, np.float64), (*y.shape[:-1], x.shape[-1])))
    z = without_padding(np.concatenate(parts, axis=-1), lengths)
    has_gaps("states", z, None)
    return z, z.shape[-1] - y.shape[-1]


def _groups(values: np.ndarray, count: int, rounds: int) -> np.ndarray:
    """Group the rows by quantiles of the first principal component, and then by k-means.

    An empty row gets -1.
    """
    seen = ~np.isnan(values).all(-1)
    if seen.sum() < 2 * count or np.isnan(values[seen]).all(0).any():
        raise ValueError(
            f"y: expected at least {2 * count} observed steps, and some in every channel"
        )
    points = values[seen] - np.nanmean(values[seen], 0)
    points = np.nan_to_num(points / np.where((sd := np.nanstd(points, 0)) > 0, sd, 1))
    axis = np.linalg.eigh(points.T @ points)[1][:, -1]
    scores = points @ (axis * np.sign(axis[np.abs(axis).argmax()]))
    found = np.argsort(np.argsort(scores, kind="stable")) * count // len(points)
    for _ in range(rounds):
        centres = np.array([points[found == k].mean(0) for k in range(count)])
        nearest = ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)
        # k-means would give an outlier a group of its own, whose variance a fit then takes to zero.
        if np.bincount(nearest, minlength=count).min() < max(2, len(points) // (20 * count)):
            break
        found = nearest
    labels = np.full(seen.shape, -1)
    labels[seen] = found
    return labels


def _chain(labels: np.ndarray, count: int) -> MarkovChain:
    """Count the jumps between labels, and blend in a sticky chain so that none is ruled out."""
    before, after = labels[:, :-1], labels[:, 1:]
    both = (before >= 0) & (after >= 0)
    jumps = 1 + np.bincount((before * count + after)[both], minlength=count**2).reshape(
        count, count
    )
    table = 0.7 * jumps / jumps.sum(1, keepdims=True) + 0.2 * np.eye(count) + 0.1 / count
    return MarkovChain(transition=table)


def _moments(rows: np.ndarray, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Compute each group's mean, and its covariance shrunk toward that of the whole."""
    rows = np.where(np.isnan(rows), np.nanmean(rows, 0)[None], rows)
    whole = np.diag(np.where(rows.var(0) > 0, rows.var(0), 1))
    groups = [rows[labels == k] if (labels == k).sum() > 1 else rows for k in range(count)]
    covs = [0.9 * np.atleast_2d(np.cov(group.T, bias=True)) + 0.1 * whole for group in groups]
    return np.array([group.mean(0) for group in groups]), np.array(covs)


def _emission(kind: str, rows: np.ndarray, labels: np.ndarray, count: int, size: int | None) -> Any:
    means, covs = _moments(rows, labels, count)
    if kind == "gaussian":
        return emissions.Gaussian(mean=means, cov=covs)
    if (rows < 0).any() or (rows % 1 > 0).any() or kind == "categorical" and rows.shape[1] > 1:
        raise ValueError(
            "y: expected non-negative integers, in one channel if categorical, "
            f"for a {kind} emission"
        )
    if kind == "poisson":
        return emissions.Poisson(rate=0.9 * means + 0.1 * means.mean(0))
    symbols = rows[:, 0].astype(int)
    least = int(symbols.max()) + 1
    size = least if size is None else whole_number("num_symbols", size, least)
    tallies = np.array([np.bincount(symbols[labels == k], minlength=size) for k in range(count)])
    shares = tallies / tallies.sum(1, keepdims=True)
    # The blend leaves no symbol at zero, since a fit could never move it from there.
    return emissions.Categorical(
        probs=0.5 * shares + 0.45 * shares.mean(0) + 0.05 / shares.shape[1]
    )


def switching_start(
    z: np.ndarray, x: int, count: int, by_pair: bool, given_first: bool = False
) -> ExactSwitching:
    """Guess a switching model.

    Its regimes follow the level of x if there is one, or else the residuals of an autoregression.
    """
    d = z.shape[-1]
    pairs = np.concatenate([z[:, 1:], z[:, :-1]], axis=-1)
    whole = ~np.isnan(pairs).any(-1)
    if whole.sum() < 2 * count + d:
        raise ValueError(
            f"y: expected at least {2 * count + d} pairs of consecutive complete steps"
        )
    F = np.zeros((d, d))
    if not x:
        centred = pairs[whole] - pairs[whole].mean(0)
        sd = np.where(centred[:, d:].std(0) > 0, centred[:, d:].std(0), 1)
        # The level of a persistent series says little of its regime, so what persists is taken out.
        F = np.linalg.lstsq(centred[:, d:] / sd, centred[:, :d])[0].T / sd
    residuals = np.where(whole[..., None], z[:, 1:] - np.nan_to_num(z[:, :-1]) @ F.T, np.nan)
    labels = _groups(residuals[..., : x or d], count, 0)
    offset, noise = _moments(residuals[whole], labels[whole], count)
    start = (
        (offset, noise)
        if x
        else [a.repeat(count, 0) for a in _moments(pairs[whole][:, d:], 0 * labels[whole], 1)]
    )
    if given_first:
        if len(z) > 1 or np.isnan(z[0, 0]).any():
            raise ValueError("given_first: expected one series whose first step is observed")
        start = z[0, :1].repeat(count, 0), np.zeros((count, d, d))
    lead = (count, count) if by_pair else (count,)
    return ExactSwitching(
        chain=_chain(labels, count),
        state_dim=x,
        transition=np.broadcast_to(F, (*lead, d, d)),
        offset=np.broadcast_to(offset, (*lead, d)),
        noise_cov=np.broadcast_to(noise, (*lead, d, d)),
        initial_mean=start[0],
        initial_cov=start[1],
    )


def _with_auxiliary(
    model: HiddenMarkov | ExactSwitching, size: int
) -> HiddenMarkov | ExactSwitching:
    """Add a slow auxiliary chain g to a model, which sets how long the regimes last.

    From the first value of g to the last, the regimes go from far steadier than in `model` to
    changing at most steps. Every g starts with the same coefficients.
    """
    table = np.asarray(model.chain.transition, np.float64)
    count = model.chain.num_regimes
    boosts = np.exp(np.linspace(2, -2, size) * (size > 1))[:, None, None]
    tables = table * np.where(np.eye(count), boosts, 1)
    chain = AuxiliaryChain(
        auxiliary=MarkovChain(transition=0.93 * np.eye(size) + 0.07 / size),
        regime_transitions=tables / tables.sum(-1, keepdims=True),
    )

    def repeated(owner: Component, ranks: dict[str, int]) -> dict[str, np.ndarray]:
        arrays = {name: np.asarray(getattr(owner, name)) for name in ranks if hasattr(owner, name)}
        return {
            name: np.tile(a, [size] * (a.ndim - ranks[name]) + [1] * ranks[name])
            for name, a in arrays.items()
        }

    if isinstance(model, HiddenMarkov):
        law = model.emission
        arrays = repeated(law, dict(mean=1, cov=2, rate=1, probs=1))
        return HiddenMarkov(chain=chain, emission=law.replace(**arrays))
    ranks = dict(transition=2, noise_cov=2, offset=1, initial_mean=1, initial_cov=2)
    return model.replace(chain=chain, **repeated(model, ranks))


@keeps_digits
def guess(
    family: type,
    y: Tabular,
    *,
    num_regimes: int,
    emission: str = "gaussian",
    states: Tabular | None = None,
    lengths: Numbers | None = None,
    by_pair: bool = False,
    given_first: bool = False,
    num_symbols: int | None = None,
    num_auxiliary: int | None = None,
) -> Any:
    """Make a model for `fit` to start from, from the data alone. Its chain is stationary.

    Args:
        family: `HiddenMarkov` or `ExactSwitching`. Without `states`, the latter is a
            Markov-switching autoregression of order 1.
        y: the data, as for `filter`.
        num_regimes: K.
        emission: "gaussian", "poisson" or "categorical", for `HiddenMarkov`.
        states: known x, for `ExactSwitching`.
        lengths: those of a ragged batch.
        by_pair: whether a switching model's coefficients depend on both regimes of a pair.
        given_first: make a switching model start exactly at y_0, so that its likelihood is
            conditional on y_0. Such a model suits only a series that starts there.
        num_symbols: M, for a categorical emission. By default, one more than the largest in y.
        num_auxiliary: L, for a model with an `AuxiliaryChain`. Its values of g start with the same
            coefficients, and differ in how long the regimes last. `fit(tied="auxiliary")` keeps
            the coefficients so.
    """
    count = whole_number("num_regimes", num_regimes, 1)
    z, x = as_batch(y, states, lengths)
    kind = one_of("emission", emission, "gaussian", "poisson", "categorical")
    by_pair, given_first = flag("by_pair", by_pair), flag("given_first", given_first)
    if num_symbols is not None and kind != "categorical":
        raise ValueError('num_symbols: expected None unless emission="categorical"')
    if family is ExactSwitching and kind == "gaussian":
        model: HiddenMarkov | ExactSwitching = switching_start(z, x, count, by_pair, given_first)
    elif family is HiddenMarkov and not (x or by_pair or given_first):
        labels = _groups(z, count, 0 if kind == "categorical" else 20)
        law = _emission(kind, z[labels >= 0], labels[labels >= 0], count, num_symbols)
        model = HiddenMarkov(chain=_chain(labels, count), emission=law)
    else:
        raise ValueError(
            "family: expected HiddenMarkov, which takes emission, or ExactSwitching, which takes "
            f"states, by_pair and given_first; got {family!r}"
        )
    if num_auxiliary is not None:
        model = _with_auxiliary(model, whole_number("num_auxiliary", num_auxiliary, 1))
    return cast(model, float_dtype(read(y, lengths=lengths).y))
