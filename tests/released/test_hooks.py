"""A method of the user's that overrides the hooks of the first release is still obeyed.

This file also passes on that release.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtmm as tmm

pytestmark = pytest.mark.quick
Y = np.array([1.0, -2.0, 4.0, 0.5])
MODEL = tmm.catalog.local_level(1.0, 1.0, initial_cov=1.0)


class Total(tmm.AbstractMethod):
    """The running total of y going forward, and what is still to come going back."""

    def accepts(self, model):
        return True

    def init(self, model, datum):
        return jnp.zeros(1)

    def step(self, model, carry, datum):
        total = carry + datum.y
        return tmm.Step(total, -(total**2).sum(), {"mean": total})

    def predict(self, model, carry, datum):
        return tmm.Step(carry, jnp.zeros(()), {"mean": carry})

    def backward_init(self, model, carry, datum):
        return jnp.zeros(1)

    def backward_step(self, model, back, carry, datum):
        return back + datum.y, {"mean": back}


class Doubled(Total):
    def step(self, model, carry, datum):
        step = super().step(model, carry, datum)
        return step._replace(estimate={"mean": 2 * step.estimate["mean"]})

    def predict(self, model, carry, datum):
        return tmm.Step(carry, jnp.zeros(()), {"mean": 2 * carry})


def test_configure_sees_the_gaps_and_chooses_the_method():
    class Choosing(Total):
        def configure(self, model, patterns, given):
            return super().configure(model, patterns, given) if patterns().all() else Doubled()

    for y, factor in (Y, 1), (np.append(Y, np.nan), 2):
        found = tmm.filter(MODEL, y, method=Choosing()).mean[:4, 0]
        np.testing.assert_array_equal(found, factor * Y.cumsum())


def test_max_steps_limits_the_data():
    class Short(Total):
        max_steps = 3

    with pytest.raises(ValueError, match="4 steps, got 3"):
        tmm.filter(MODEL, Y, method=Short())


def test_ahead_chooses_how_a_forecast_goes_on():
    class Handing(Total):
        def ahead(self, model, carry):
            return Doubled(), carry + 1

    found = tmm.forecast(MODEL, Y, 2, method=Handing()).mean
    np.testing.assert_array_equal(found, np.full((2, 1), 2 * (Y.sum() + 1)))


def test_a_backward_step_can_fail_its_series():
    class Fussy(Total):
        def backward_step(self, model, back, carry, datum):
            earlier, estimate = super().backward_step(model, back, carry, datum)
            return earlier, estimate | {"_ok": (datum.y > 0).all()}

    with pytest.warns(RuntimeWarning, match="at step 1"):
        result = tmm.smooth(MODEL, Y, method=Fussy())
    assert not result.ok and "_ok" not in result.fields
    np.testing.assert_array_equal(result.mean[:, 0], Y.sum() - Y.cumsum())


def test_a_faster_variant_serves_all_but_derivatives():
    class Marked(Total):
        def init(self, model, datum):
            return super().init(model, datum), jnp.zeros(())

        def step(self, model, carry, datum):
            step = super().step(model, carry[0], datum)
            return tmm.Step((step.carry, carry[1]), step.log_likelihood + 1, step.estimate)

    class Offering(Total):
        def without_derivatives(self, model):
            return Marked()

    def height(y):
        return tmm.log_likelihood(MODEL, y, method=Offering())

    plain = -(Y.cumsum() ** 2).sum()
    assert height(Y) == plain + len(Y) and jax.value_and_grad(height)(Y)[0] == plain


def test_an_associative_method_gives_its_own_carries():
    class Parallel(Total):
        associative = True

        def carries(self, model, carry, over_time):
            y = over_time(lambda model, datum: datum.y)
            return carry[None] + 10 * (y.cumsum(0) - y), jnp.ones(len(y), bool)

    found = tmm.filter(MODEL, Y, method=Parallel()).mean[:, 0]
    np.testing.assert_array_equal(found, 10 * (Y.cumsum() - Y) + Y)


def test_a_sampler_reports_paths():
    class Copies(Total):
        def backward_step(self, model, back, carry, datum):
            return back, {"states": jnp.stack([carry] * 3)}

    class Sampling(Total):
        def sampler(self, model, num_samples):
            return Copies()

    paths = tmm.sample_posterior(MODEL, Y, 3, key=jax.random.key(0), method=Sampling()).states
    np.testing.assert_array_equal(paths[..., 0], [Y.cumsum() - Y] * 3)


def test_a_method_can_wrap_one_of_the_library():
    class Negated(tmm.AbstractMethod):
        base: tmm.AbstractMethod

        def accepts(self, model):
            return self.base.accepts(model) and not self.base.associative

        def init(self, model, datum):
            return self.base.init(model, datum)

        def step(self, model, carry, datum):
            step = self.base.step(model, carry, datum)
            return step._replace(estimate={name: -a for name, a in step.estimate.items()})

    found = tmm.filter(MODEL, Y, method=Negated(tmm.Kalman())).mean
    np.testing.assert_allclose(found, -tmm.filter(MODEL, Y).mean, rtol=1e-12)
