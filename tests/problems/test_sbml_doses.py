"""An SBML model with what a problem file adds to it, against closed forms."""

import numpy as np
import pytest

from tests.support.sbml import sbml_text


@pytest.fixture
def decay(problem_of, tmp_path):
    """A concentration `y` that starts at 1, in a compartment of size 2."""
    text = sbml_text({"y": 1}, {"k": 1, "gain": 1}, 2, [("y", None, "gain * k * y * cell")])
    (tmp_path / "model.xml").write_text(text)
    return lambda *arguments, **sections: problem_of(*arguments, sbml="model.xml", **sections)


def test_a_dose_is_an_amount_also_where_the_data_have_none(decay):
    scenario = {"doses": [{"AMT": 10}], "outputs": ["y"], "times": {"end": 1, "count": 2}}
    problem = decay(None, "TIME,DV\n1,1", scenarios={"dosed": scenario})
    found = problem.scenarios["dosed"].model.simulate(np.array([[0.3]])).prediction[0]
    assert found == pytest.approx((1 + 10 / 2) * np.exp([0, -0.3]))


def test_a_column_that_resizes_a_compartment_leaves_the_amount(decay):
    problem = decay(None, "TIME,DV,cell\n1,1,1\n2,1,4")
    assert problem.predict([0.3])[0] == pytest.approx(np.exp([-0.3, -0.6]) / [1, 4])


def test_the_equations_give_a_species_its_lag_fraction_and_duration(decay):
    problem = decay("alag(y) = 1; f(y) = 0.5; dur(y) = 2", "TIME,AMT,DV\n0,8,\n1,,1\n2,,1\n4,,1")
    infused = (1 - np.exp(-0.3 * np.array([0, 1, 2]))) / 0.3 * np.exp([0, 0, -0.3])
    expected = np.exp(-0.3 * np.array([1, 2, 4])) + 8 * 0.5 / 2 / 2 * infused
    assert problem.predict([0.3])[0] == pytest.approx(expected)


def test_a_constant_that_misses_its_id_is_pointed_out(decay):
    (warning,) = decay(None, constants={"Gain": 3}).reading.warnings
    assert warning.endswith("nothing uses Gain. Did you mean 'gain'?")
    assert not decay(None, constants={"half": 1.5, "gain": "2 * half"}).reading.warnings
