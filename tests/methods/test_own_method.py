"""A method of the user's, which defines only what the manual shows."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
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


def test_a_backward_step_can_fail_its_series():
    class Fussy(Total):
        def backward_step(self, model, back, carry, datum):
            earlier, estimate = super().backward_step(model, back, carry, datum)
            return earlier, estimate | {"_ok": (datum.y > 0).all()}

    with pytest.warns(RuntimeWarning, match="at step 1"):
        result = tmm.smooth(MODEL, Y, method=Fussy())
    assert not result.ok and "_ok" not in result.fields
    np.testing.assert_array_equal(result.mean[:, 0], Y.sum() - Y.cumsum())


def test_a_method_can_wrap_one_of_the_library():
    class Negated(tmm.AbstractMethod):
        base: tmm.AbstractMethod

        def accepts(self, model):
            return self.base.accepts(model)

        def init(self, model, datum):
            return self.base.init(model, datum)

        def step(self, model, carry, datum):
            step = self.base.step(model, carry, datum)
            return step._replace(estimate={name: -a for name, a in step.estimate.items()})

    found = tmm.filter(MODEL, Y, method=Negated(tmm.Kalman())).mean
    np.testing.assert_allclose(found, -tmm.filter(MODEL, Y).mean, rtol=1e-12)


def test_a_field_is_not_shared_by_a_batch_for_its_name():
    class Squaring(tmm.Kalman):
        def report(self, model, datum, done):
            step = super().report(model, datum, done)
            return step._replace(
                estimate=step.estimate | {"sample_cov": jnp.outer(datum.y, datum.y)}
            )

    y = np.stack([Y, 2 * Y])[..., None]
    result = tmm.filter(MODEL, y, method=Squaring())
    np.testing.assert_array_equal(result.sample_cov[..., 0], y**2)
    assert len(result.compact("cov")) == 1


def test_a_table_does_not_judge_a_field_by_its_name():
    class Reporting(Total):
        def step(self, model, carry, datum):
            step = super().step(model, carry, datum)
            own = {"cross_cov": -carry[None], "observation_count": jnp.arange(2.0)}
            return step._replace(estimate=step.estimate | own)

    y = pd.Series(Y, name="flow")
    table = tmm.filter(MODEL, y, method=Reporting()).to_frame()
    np.testing.assert_array_equal(table["cross_cov"], Y - Y.cumsum())
    np.testing.assert_array_equal(table["observation_count_1"], np.ones(4))
