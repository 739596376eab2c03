"""A CUDA kernel of either form equals the plain scan, on a GPU or in the emulator."""

import math
from functools import partial
from itertools import compress, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

import jaxtmm as tmm
from benchmarks.gpu_jobs import own_models
from jaxtmm.compiler.cuda import launch, layout
from jaxtmm.compiler.cuda.formulas import FORMULAS
from jaxtmm.compiler.elementary import LIBRARY
from jaxtmm.compiler.loop import equations, part_of
from jaxtmm.engine.loop import scan
from tests.compiler import programs, test_operations
from tests.compiler.programs import SPECIAL, agree, on_kernel, random_arguments, random_step, run
from tests.support import Case, switching_model
from tests.tour import FAMILIES, arrays

WIDTHS = {np.float64: 1e-10, np.float32: 2e-3}
SEEDS = [pytest.param(seed, marks=[pytest.mark.cuda] * (seed > 0)) for seed in range(8)]
MODELS = {
    "dense": lambda: Case("classical", inputs=False).model,
    "triplet": lambda: Case("triplet-lagged", inputs=False).model,
    "exact switching": lambda: switching_model(dx=1, dy=1),
    "diffuse": lambda: tmm.catalog.local_linear_trend(0.5, 0.1, 1.0),
    "Poisson": FAMILIES["semi-Markov"],
    **{name: FAMILIES[name] for name in ("HiddenMarkov", "Categorical")},
}
pytestmark = pytest.mark.usefixtures("gpu")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("check", [programs.check_there_and_back, programs.check_gradients])
def test_random_steps(gpu, form, check, seed):
    size, dtype = (45, 32, 33, 70)[seed % 4], list(WIDTHS)[seed % 3 == 2]
    check(seed, size, dtype, WIDTHS[dtype])
    assert gpu.shapes[-1] == (size, 11)


@pytest.mark.parametrize(
    ("seed", "modes"),
    [
        (0, "r"),
        *(
            pytest.param(*case, marks=pytest.mark.cuda)
            for case in enumerate(["f", "r", "rf", "rr"], 1)
        ),
    ],
)
def test_derivatives_of_random_steps(gpu, form, seed, modes):
    programs.check_derivatives(seed, modes, 33, np.float64, WIDTHS[np.float64])
    assert gpu.shapes[-1] == (33, 7)


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("name", "dtype", "shared", "form"),
    [
        *product(["dense", "exact switching", "HiddenMarkov"], WIDTHS, [False], ["registers"]),
        ("triplet", np.float32, False, "registers"),
        ("Categorical", np.float32, False, "registers"),
        ("Poisson", np.float64, False, "registers"),
        ("diffuse", np.float64, True, "registers"),
        ("diffuse", np.float32, False, "memory"),
        ("HiddenMarkov", np.float64, False, "tables"),
    ],
    indirect=["form"],
)
def test_the_families_with_gaps_and_ragged_lengths(gpu, form, monkeypatch, name, dtype, shared):
    """Series 0 is empty, and the 43 series leave 21 threads of the second block idle."""
    with jax.enable_x64(dtype == np.float64):
        rng, model, size = np.random.default_rng(0), MODELS[name](), 43
        shape = size, 12, model.observation_dim
        counts = {"Poisson": 30, "Categorical": 2}.get(name)
        y = (rng.integers(0, counts, shape) if counts else rng.normal(size=shape)).astype(dtype)
        lengths = np.array([0, 12, *rng.integers(6, 13, size - 2)], np.int32)
        gaps = rng.random(shape) < 0.2
        options = dict(lengths=lengths)
        if name == "exact switching":  # which must be told how long a traced gap can be
            gaps[:, 2::3] = False
            options["method"] = tmm.Forward(longest_gap=2)
        y[gaps | (np.arange(12) >= lengths[:, None])[..., None]] = np.nan
        models = model if shared else own_models(model, size)

        def everything(models, y):
            def total(models):
                return tmm.log_likelihood(models, y, **options).sum()

            results = tmm.filter(models, y, **options), tmm.smooth(models, y, **options)
            heights = tmm.log_likelihood(models, y, **options)
            return heights, jax.grad(total)(models), list(map(arrays, results))

        found = on_kernel(everything, models, y)
        assert gpu.shapes.count((size, 12)) >= 4
        monkeypatch.setenv("JAXTMM_CUDA_KERNELS", "0")
        expected, routes = run(everything, models, y)
    assert routes == (tmm.Route(False, "JAXTMM_CUDA_KERNELS is 0"),)
    assert np.isfinite(expected[0]).all() and len(np.unique(expected[0])) > size // 2
    agree(found, expected, WIDTHS[dtype])


@pytest.mark.parametrize("check", [programs.check_there_and_back, programs.check_gradients])
def test_a_thread_takes_several_series_if_their_histories_would_not_fit(
    gpu, form, monkeypatch, check
):
    monkeypatch.setattr(launch, "MEMORY_SHARE", 0)
    check(2, 70, np.float64, 1e-10)
    assert gpu.launches == [(70, 11, 1)]


def test_work_that_series_share_gets_a_kernel_of_its_own(gpu, form, monkeypatch):
    monkeypatch.setattr(launch, "LARGE_BATCH", 0)
    model = MODELS["dense"]()
    y = np.random.default_rng(0).normal(size=(35, 6, model.observation_dim))
    found = arrays(tmm.smooth(model, y))
    assert gpu.shapes == [(1, 6), (35, 6)]
    monkeypatch.setenv("JAXTMM_CUDA_KERNELS", "0")
    agree(found, arrays(tmm.smooth(model, y)), 1e-10)


def test_axes_that_only_some_arrays_have(form):
    """The first output has one batch axis, the second has two, and the last carry has all three."""
    step = random_step(0, 6)
    w, carry, rows = random_arguments(0, 35, 5, np.float64)

    def over_all(scan):
        def one(w, rows, scale):
            def scaled(c, row):
                following, output = step(w, c[0], row)
                return (following, c[1] + scale * output), (row > 0, output, jnp.zeros(0))

            return scan(scaled, (tuple(c[0] for c in carry), jnp.zeros(3)), rows)

        inner = jax.vmap(jax.vmap(one, (None, 0, None)), (0, None, None))
        return jax.vmap(inner, (None, None, 0))

    arguments = w, rows[:3], np.array([0.5, 2.0])
    agree(on_kernel(over_all(scan), *arguments), over_all(lax.scan)(*arguments), 1e-12)


def test_a_branch_that_is_decided_before_the_loop(form):
    def total(scan, w, rows):
        def step(carry, row):
            scale = lax.cond(w > 0, lambda: jnp.exp(w), lambda: jnp.log1p(w * w))
            return scale * carry + row, None

        return scan(step, 0.0, rows)[0]

    arguments = np.linspace(-1, 1, 33), np.ones((33, 3))
    expected = jax.vmap(partial(total, lax.scan))(*arguments)
    agree(on_kernel(jax.vmap(partial(total, scan)), *arguments), expected, 1e-14)


def test_neighbouring_series_lie_side_by_side():
    array = np.arange(40 * 5 * 3).reshape(40, 5, 3)
    stored = layout.interleave(array.reshape(40, -1), 32)
    assert stored.shape == (2, 15, 32)
    assert list(stored[1, 4 * 3 + 2, :8]) == list(array[32:, 4, 2])
    agree(layout.deinterleave(stored, array.shape), array, 0)


def each_series(function, *values):
    """The function at each of some values, by a kernel with one thread for each."""

    def one(*row):
        return scan(lambda _, row: (None, function(*row)), None, [a[None] for a in row])[1]

    return [np.asarray(a)[:, 0] for a in on_kernel(jax.vmap(one), *values)]


def _without_library(function):
    """The results of a function that need nothing from the C library."""

    def kept(*arguments):
        jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
        parts = (part_of(jaxpr, jaxpr.invars, jaxpr.eqns, [v]) for v in jaxpr.outvars)
        names = ({eqn.primitive.name for eqn, _ in equations(part.eqns)} for part in parts)
        lacking = LIBRARY - FORMULAS.keys() | {"rem"}
        return list(compress(function(*arguments), map(lacking.isdisjoint, names)))

    return kept


def of_booleans(a, b):
    names = *test_operations.COMPARISONS, *"bitwise_and bitwise_or bitwise_xor max min".split()
    kinds = np.int8, np.uint16, np.int32, np.uint64, np.float32, np.float64
    return [
        *(getattr(lax, name)(a, b) for name in names),
        *(a.astype(kind) for kind in kinds),
        *((2.5 * a - b).astype(kind).astype(np.float32) for kind in kinds),
        *(~a, jnp.where(a, b, ~b)),
    ]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32, np.uint8, np.int64, bool])
def test_every_operation(form, dtype):
    """LLVM would end the process on one that it cannot write as PTX."""
    function, tolerance, values = of_booleans, 0, [0, 1] * 3
    if np.dtype(dtype).kind == "f":
        values = [*SPECIAL, 1, -1, 0.5, -0.5, 2.5, -1.5, 0.3, 7.1, -19.2, 1e-20, 1e4]
        function, tolerance = _without_library(test_operations.of_floats), 64 * np.finfo(dtype).eps
    elif dtype is not bool:
        info, function = np.iinfo(dtype), test_operations.of_integers
        values = [0, 1, -1, 2, -7, 13, info.bits, info.bits - 1, info.min, info.max]
    pairs = test_operations.pairs(values, dtype)
    found = each_series(function, *pairs)
    assert len(found) >= 25
    agree(found, jax.jit(jax.vmap(function))(*pairs), tolerance)


@pytest.mark.parametrize("dtype", WIDTHS)
def test_the_formulas_keep_their_digits(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    sizes = np.exp(rng.uniform(-25, 4.4, 1500))
    x = np.concatenate([sizes, -sizes, rng.uniform(-12, 12, 1000)]).astype(dtype)
    subnormal = (info.smallest_subnormal * 2.0 ** rng.uniform(0, 60, len(x))).astype(dtype)

    def formulas(x, tiny):
        return [jnp.expm1(x), jnp.log1p(x), jnp.tanh(x), jnp.log(tiny), lax.lgamma(x)]

    *found, gamma = each_series(formulas, x, subnormal)
    with np.errstate(all="ignore"):
        exact = [f(np.longdouble(x)) for f in (np.expm1, np.log1p, np.tanh)]
    close = partial(np.testing.assert_allclose, rtol=4 * info.eps)
    for a, b in zip(found, [*exact, np.log(np.longdouble(subnormal))], strict=True):
        close(a, b)
    close(gamma, special.gammaln(np.float64(x)), atol=64 * info.eps)


@pytest.mark.parametrize("dtype", WIDTHS)
def test_the_circular_functions_keep_their_digits(dtype):
    eps, rng = np.finfo(dtype).eps, np.random.default_rng(0)
    sizes = np.concatenate([np.exp(rng.uniform(-25, 30, 1500)), np.arange(1, 500) * np.pi / 2])
    x = np.concatenate([sizes, -sizes, rng.uniform(-7, 7, 1000)]).astype(dtype)
    arguments = x, rng.permutation(x), np.tanh(x)

    def formulas(xp, x, other, unit):
        inverses = xp.arctan2(x, other), xp.arctan(x), xp.arcsin(unit), xp.arccos(unit)
        return [xp.sin(x), xp.cos(x), xp.tan(x), *inverses]

    found = each_series(partial(formulas, jnp), *arguments)
    for a, b in zip(found, formulas(np, *map(np.longdouble, arguments)), strict=True):
        np.testing.assert_allclose(a, b, rtol=4 * eps)


@pytest.mark.parametrize("dtype", WIDTHS)
def test_powers_and_error_functions_keep_their_digits(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-6, 6, 2000), 26 ** rng.uniform(-5, 1, 1000)]).astype(dtype)
    base = np.exp(rng.uniform(-3, 3, len(x))).astype(dtype)
    power, erf, erfc = each_series(lambda x, b: [b**x, lax.erf(x), lax.erfc(x)], x, base)
    exact = np.longdouble(base) ** x
    # In float64, a power is as wrong as one rounding error in its exponent would make it.
    allowed = info.eps * (2 + 2 * abs(np.log(exact)) * (dtype == np.float64))
    assert (abs(power / exact - 1) < allowed).all()
    np.testing.assert_allclose(erf, list(map(math.erf, x)), rtol=4 * info.eps)
    np.testing.assert_allclose(erfc, list(map(math.erfc, x)), rtol=16 * info.eps, atol=info.tiny)


def _fading():
    """A state with no noise, whose variance falls through the subnormal numbers."""
    return tmm.StateSpace(
        transition=np.array([[0.3, 0.0], [0.5, 0.8]]),
        transition_cov=np.diag([0.0, 1.0]),
        observation=np.array([[1.0, 1.0]]),
        observation_cov=1.0,
        initial_mean=np.zeros(2),
        initial_cov=np.eye(2),
    )


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (_fading, tmm.Kalman()),
        (_fading, tmm.Kalman(square_root=True, smoother="rts")),
        (FAMILIES["HiddenMarkov"], tmm.Forward()),
        (FAMILIES["Switching"], tmm.IMM()),
    ],
    ids=["Kalman", "square root", "Forward", "IMM"],
)
def test_numbers_that_a_cpu_takes_as_zero_do_no_harm(monkeypatch, build, method):
    """A GPU keeps subnormal numbers. Each series has an outlier, and some weights become such."""
    with jax.enable_x64(False):
        y = np.random.default_rng(0).normal(size=(200, 50, 1)).astype(np.float32)
        y[:, 20, 0] = np.linspace(5, 45, 200)

        def smoothed(model):
            result = tmm.smooth(model, y, method=method)
            return result.ok, result.log_likelihood, arrays(result).get("mean")

        found = on_kernel(smoothed, build())
        monkeypatch.setenv("JAXTMM_CUDA_KERNELS", "0")
        expected = run(smoothed, build())[0]
    assert expected[0].all()
    agree(found, expected, WIDTHS[np.float32])
