"""Stored results of many fits. `fixtures/make_golden_master.py` says when they may change."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.fixtures.make_golden_master import KINDS, figures


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("which", "name"), [(w, name) for w in KINDS for name in KINDS[w]])
def test_the_results_have_not_moved(which, name):
    stored = json.loads((Path(__file__).parent / "fixtures" / f"golden_{which}.json").read_text())
    found = figures(which, name)
    if (which, name) == ("given_4", "separated"):  # That release gave NaN for a row at its limit.
        stored[name]["predictions"][0] = 1.0
    for key, values in stored[name].items():
        tolerance = 5e-3 if name in ("selected", "refit") or key == "pvalues" else 2e-4
        assert_allclose(found[key], values, tolerance, 2e-5, err_msg=key)
