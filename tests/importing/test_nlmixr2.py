"""nlmixr2 functions, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from cgn_core.errors import InputError

DATA = "id,time,amt,dv,SEX\n1,0,100,.,F\n1,1,.,5,F\n1,6,.,2,F\n"
CURVE = 10 * np.exp([-0.2, -1.2])


def function(ini="", model="cp <- linCmt()\ncp ~ add(a)"):
    return (
        "m <- function() {\n  ini({\n    lcl <- log(c(1, 2, 8)); label('Clearance: \"CL\" # 1')\n"
        f"    v <- fixed(10); a <- 0.5; b = c(0, 0.1)\n{ini}\n  }})\n"
        f"  model({{\n    cl <- exp(lcl)\n{model}\n  }})\n}}\n"
    )


@pytest.mark.parametrize(
    ("error", "sd"),
    [
        ("add(a)", 0.5),
        ("prop(b)", 0.1 * CURVE),
        ("add(a) +\n prop(b)", np.hypot(0.5, 0.1 * CURVE)),
        ("add(a) + pow(b, a) + combined1()", 0.5 + 0.1 * CURVE**0.5),
        ("add(a) + prop(b) + var()", np.sqrt(0.5 + 0.1 * CURVE**2)),
        ("lnorm(a)", 0.5),
    ],
)
def test_residual_models(imported, error, sd):
    problem = imported(function(model=f"linCmt() ~ {error}"), DATA)
    simulation = problem.simulate(problem.nominal[None])
    assert simulation.prediction[0] == pytest.approx(CURVE, rel=1e-5)
    assert simulation.sd[0] == pytest.approx(sd, rel=1e-5)
    assert set(problem.noise.error) == {"log" if "lnorm" in error else "additive"}


def test_bounds_fixed_values_and_blocks(imported):
    ini = "e1 + e2 ~ sd(cor(2, 0.5, 3))\ne3 ~ fix(0.1)\ne4 ~ 0\ne5 ~ 1\ne6 ~ c(0.5, 1)"
    problem = imported(function(ini), DATA)
    assert dict(zip(problem.parameter_names, problem.nominal, strict=True)) == pytest.approx(
        {"lcl": np.log(2), "a": 0.5, "b": 0.1, "var(e1)": 4, "corr(e1,e2)": 0.5, "var(e2)": 9}
        | {"var(e5)": 1, "corr(e5,e6)": 0.5, "var(e6)": 1}
    )
    assert problem.parameters.bounds[:, 0] == pytest.approx([0, np.log(8)])
    assert problem.parameters.bounds[0, 1] == 0


def test_several_endpoints_conditions_and_text(imported):
    model = """
        if (SEX %in% c("F", "W")) s <- 2
        else if (SEX == "M") s <- 1
        d / dt(x) ~ -cl / v * x
        dur(x) <- 100
        cp = x / v; effect = s * cp
        cp ~ add(a) | plasma
        effect ~ add(b)
    """
    data = "ID,TIME,AMT,DV,DVID,SEX\n1,0,100,.,.,F\n1,1,.,5,effect,F\n1,6,.,2,plasma,F\n"
    problem = imported(function(model=model), data, estimate=["lcl"])
    assert problem.predict(problem.nominal[None])[0] == pytest.approx(CURVE * [2, 1], rel=1e-5)
    assert list(problem.parameter_names) == ["lcl"]


def test_dvid_counts_the_functions_endpoints_whatever_is_observed(imported):
    model = function(model="cp <- linCmt(); twice <- 2 * cp\ncp ~ add(a)\ntwice ~ add(b)")
    data = "TIME,AMT,DV,DVID\n0,100,.,.\n1,.,5,2\n6,.,2,1\n"
    problem = imported(model, data, ["twice", "cp"])
    assert problem.predict(problem.nominal[None])[0] == pytest.approx(CURVE * [2, 1], rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "cp <- linCmt()"}, "Give --observe"),
        ({"model": "cp <- linCmt()\ncp ~ add(a) + boxCox(b)"}, r"line 10: .*boxCox\(b\)"),
        ({"model": "cp <- system('ls')\ncp ~ add(a)"}, "line 9: the function 'system'"),
        ({"model": "cp <- cl * WT\ncp ~ add(a)"}, "model.txt, line 9: 'WT' is not a parameter"),
        ({"model": "cp <- cl\nll(cp) ~ -cp"}, r"line 10: the likelihood of ll\(cp\)"),
        ({"model": "cp <- cl\ncp ~ c(a = 0, 1)"}, r"line 10: the residual model c\(a = 0, 1\)"),
        ({"ini": "e ~ 0.1 | occ"}, "line 5: random effects by occ"),
        ({"ini": "k <- unlink('x')"}, "line 5: the function 'unlink'"),
    ],
)
def test_what_cannot_be_carried_over_is_refused(imported, changes, message):
    with pytest.raises(InputError, match=message):
        imported(function(**changes), DATA)


def test_a_function_on_one_line(imported):
    model = "function() {ini({k <- 0.2; a <- 1}); model({d/dt(x) <- -k * x; x ~ add(a)})}"
    problem = imported(model, DATA)
    assert problem.predict(problem.nominal[None])[0] == pytest.approx(10 * CURVE, rel=1e-5)


@pytest.mark.parametrize(
    ("column", "codes"),
    [("DVID", (".", "s", "x")), ("DVID", (".", 2, 1)), ("CMT", ("x", "s", "x"))],
)
def test_an_endpoint_may_be_named_as_a_state_or_a_variable(imported, column, codes):
    model = """
        s <- 2; d/dt(x) <- -cl / v * x
        cp <- x / v; cp ~ add(a) | x
        effect <- s * cp; effect ~ add(b) | s
    """
    data = "TIME,AMT,DV,{}\n0,100,.,{}\n1,.,5,{}\n6,.,2,{}\n".format(column, *codes)
    problem = imported(function(model=model), data)
    simulation = problem.simulate(problem.nominal[None])
    assert simulation.prediction[0] == pytest.approx(CURVE * [2, 1], rel=1e-5)
    assert simulation.sd[0] == pytest.approx([0.1, 0.5])


def test_an_effect_by_occasion_is_drawn_anew_for_each(imported):
    model = function("e ~ 0.3\nk ~ 0.2 | occ", "y <- cl + e + k\ny ~ add(a)")
    problem = imported(model, "ID,TIME,DV,occ\n1,0,3,1\n1,1,2.5,1\n1,2,1,4\n")
    occasions = np.array([1, 1, 4])
    covariance = 0.3 + 0.2 * (occasions[:, None] == occasions) + 0.25 * np.eye(3)
    density = stats.multivariate_normal.logpdf([3, 2.5, 1], [2, 2, 2], covariance)
    assert problem.objective(problem.nominal)[0] == pytest.approx(
        -2 * density - 3 * np.log(2 * np.pi)
    )
    assert [name for name in problem.parameter_names if "var" in name] == ["var(e)", "var(k_1)"]


def test_a_rate_may_be_read_and_added_to(imported):
    model = """
        d/dt(x) <- -0.15 * x
        d/dt(gone) <- -d/dt(x)
        d/dt(x) <- d/dt(x) - 0.05 * x
        gone ~ add(a)
    """
    problem = imported(function(model=model), DATA)
    assert problem.predict(problem.nominal)[0] == pytest.approx(0.75 * (100 - 10 * CURVE), rel=1e-5)


def test_an_arrow_to_the_right_and_the_powers_that_tools_write(imported):
    model = "Rx_pow_di(linCmt(), 2) -> y\ncp <- Rx_pow(y, 0.5)\ncp ~ add(a)"
    problem = imported(function(model=model), DATA)
    assert problem.predict(problem.nominal)[0] == pytest.approx(CURVE, rel=1e-5)


@pytest.mark.parametrize("mark", ["\n", "\x85", "\u2028", "\u2029", "\x0c"])
def test_a_line_break_in_a_string_cannot_leave_the_equations(imported, tmp_path, mark):
    model = f'cp <- linCmt() * (SEX == "F{mark}tolerance: 1 #")\ncp ~ add(a)'
    with pytest.raises(InputError, match=r"model\.txt, line 9: text with a line break"):
        imported(function(model=model), DATA)
    assert not (tmp_path / "out/p.yaml").exists()


@pytest.mark.parametrize("label", ["in plasma", "x\ntolerance: 1 #", "x = 1; y"])
def test_an_endpoints_label_is_never_code(imported, label):
    problem = imported(function(model=f'cp <- linCmt()\ncp ~ add(a) | "{label}"'), DATA)
    assert set(problem.observations.output) == {"cp_observed"}
    assert problem.predict(problem.nominal)[0] == pytest.approx(CURVE, rel=1e-5)
