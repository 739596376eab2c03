"""A program that was written against the first release still runs, and gives the same answers."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chi2

PROGRAM = Path(__file__).with_name("program.py")
RECORDED = json.loads(PROGRAM.with_name("answers.json").read_text())
# That release's Ljung-Box test of 5 lags took no degree of freedom off for the fitted variances.
RECORDED["diagnostics"][0] = chi2.sf(chi2.isf(RECORDED["diagnostics"][0], 5), 4)
# An optimiser may stop at another point near the same maximum.
FITTED = "fit", "estimates", "diagnostics", "parametric", "baum-welch"


def test_the_program_uses_every_name_that_the_release_exported():
    text = PROGRAM.read_text().replace("C.", "catalog.").replace("E.", "emissions.")
    assert [
        name for name in RECORDED["names"] if not re.search(re.escape(name) + r"\b", text)
    ] == []


@pytest.mark.slow
@pytest.mark.ci
def test_the_program_gives_its_recorded_answers():
    environment = os.environ | {"PYTHONPATH": str(PROGRAM.parents[2])}
    done = subprocess.run(
        [sys.executable, "-W", "error", PROGRAM], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr[-4000:]
    found = json.loads(done.stdout)
    assert found.keys() == RECORDED.keys() and set(RECORDED["names"]) <= set(found.pop("names"))
    for name, values in found.items():
        tolerance = 1e-4 if name in FITTED else 1e-9
        np.testing.assert_allclose(values, RECORDED[name], tolerance, 1e-12, err_msg=name)
