"""mrgsolve model files, against closed forms."""

import numpy as np
import pytest

from cgn_core.errors import InputError

DATA = "ID,time,amt,cmt,evid,DV,WT\n1,0,100,1,1,.,35\n1,1,0,0,0,5,35\n1,6,0,0,0,2,35\n"
TIMES = np.array([1, 6])
ORAL = 8 * 1.5 / 1.4 * (np.exp(-0.1 * TIMES) - np.exp(-1.5 * TIMES))
VALUES = "$PARAM TVCL = 4/2, V = 10 // litres\nKA = 1.5, WT = 70\n"
MAIN = "$MAIN\ndouble CL = TVCL * WT / 70;\nF_GUT = WT < 50 ? 0.8 : 1;\n"


@pytest.mark.parametrize(
    "model",
    [
        f'{VALUES}{MAIN}$PKMODEL cmt = "GUT CENT", depot = TRUE\n$TABLE capture CP = CENT / V;',
        f"{VALUES}{MAIN}$CMT @annotated\nGUT : gut\nCENT : blood\n$GLOBAL\n#define CP (CENT / V)\n"
        "[ ode ]\ndxdt_CENT = KA * GUT; /* in\n and out */ dxdt_CENT -= CL * CP;\n"
        "dxdt_GUT = -KA * pow(GUT, 1);",
        f"{VALUES}$PLUGIN nm-vars autodec\n$CMT @number 2\n$PK\nK = CL / V;\nCL = TVCL / 2;\n"
        "F1 = 0.8;\n$DES\nDADT(1) = -KA * A(1);\nDADT(2) = KA * A(1) - K * A(2);\n"
        "$ERROR\nCP = A(2) / V;",
    ],
)
def test_each_way_to_write_one_oral_dose(imported, model):
    problem = imported(model, DATA, ["CP"], ["TVCL", "V"])
    assert list(problem.parameter_names) == ["TVCL", "V"]
    assert problem.predict(problem.nominal[None])[0] == pytest.approx(ORAL, rel=1e-5)


def test_arithmetic_is_that_of_c(imported):
    code = "int n = A * 3.9; capture Y = n + 10 * (7 / 2) + 100 * (7.0 / 2) + 7 % 4 + !0 * (n / 2);"
    problem = imported(f"$PARAM A = 1\n$PRED\n{code}", DATA, ["Y"], ["A"])
    assert problem.predict(np.ones((1, 1)))[0] == pytest.approx(3 + 30 + 350 + 3 + 1)


@pytest.mark.parametrize(
    ("formula", "error", "sd"), [("X * exp(EPS(1))", "log", 0.2), ("X * (1 + E)", "additive", 0.6)]
)
def test_residual_errors(imported, formula, error, sd):
    model = f"$PARAM X = 3\n$SIGMA @labels E\n0.04\n$PRED\ncapture DV = {formula};"
    problem = imported(model, DATA, estimate=["X"])
    assert problem.simulate(problem.nominal[None]).sd[0] == pytest.approx(sd)
    assert set(problem.noise.error) == {error}


def test_a_block_is_estimated_if_one_of_its_effects_is_named(imported):
    model = (
        "$THETA 3\n$OMEGA @correlation @labels E1 E2\n4 0.5 9\n$OMEGA 1\n$SIGMA 1\n"
        "$PRED\ncapture Y = THETA(1) + E1 + ETA(2) + ETA(3) + EPS(1);"
    )
    assert imported(model, DATA, estimate=["THETA1", "E1"]).nominal == pytest.approx([3, 4, 0.5, 9])


@pytest.mark.parametrize(
    ("code", "estimate", "message"),
    [
        ("double Y = A;", [], "nothing is estimated. Give --estimate with some of: A"),
        ("double Y = A;", ["a"], "Did you mean 'A'"),
        ("double Y = A ^ 2;", ["A"], "line 3: .*bitwise"),
        ("double Y = A; while (Y < 0) Y = 1;", ["A"], "line 3: 'while'"),
        ("double Y = 0; for (int i = 0; i < 3; ++i) Y += A;", ["A"], "line 3: 'for'"),
        ("double Y = A; while (Y < 0) simeta();", ["A"], "line 3: 'while'"),
        ("double Y = A; return;", ["A"], r"line 3: 'return' in \$PRED"),
        (
            "double Y = f(A);\n$GLOBAL\ndouble f(double& x) {x = 2; return x;}",
            ["A"],
            "line 3: .*does more",
        ),
        (
            "double Y = f(A);\n$GLOBAL\ndouble f(double x) {if (x > 0) return x;}",
            ["A"],
            "line 3: .*unassigned",
        ),
        ("double Y = F(A, 1);\n$GLOBAL\n#define F(x) x", ["A"], "line 3: the macro 'F' takes 1"),
        ("double Y = A; simeta();", ["A"], r"line 3: simeta\(\) is not supported"),
        ("double Y = A;\n$EVENT\n", ["A"], r"line 4: \$EVENT"),
        ("double Y = A * exp(EPS(1)) + EPS(2);\n$SIGMA 1 1", ["A"], "line 3: .*neither normal"),
    ],
)
def test_what_cannot_be_carried_over_is_refused(imported, code, estimate, message):
    with pytest.raises(InputError, match=message):
        imported(f"$PARAM A = 1\n$PRED\n{code}", DATA, ["Y"], estimate)


GLOBAL = """$GLOBAL
using namespace std;
#define max(a, b) ((a) > (b) ? (a) : (b))
#define TWICE(x) 2 * x
#define NOTHING
double k = 10;
double scaled(const double& x) { return k * x; }
inline double clipped(double x, int k) {
  double y = scaled(x);
  if (y > k) { double y = k; return y; }
  y += 1;
  return y;
}
int half(int n) { return n / 2; }
void unused(std::vector<double>& v) { v[0] = 1; }
"""


def test_macros_and_functions_are_written_out(imported):
    formulas = {
        "max(max(A, 7), 5) NOTHING": 7,
        "TWICE(A + 1)": 7,  # as in C, the argument gets no brackets
        "clipped(A, 4.9)": 4,
        "clipped(A, 40)": 31,
        "half(A + 4.5) / 2": 1,
        "static_cast<double>(7) / 2 + (not A) + cbrt(-8)": 1.5,
    }
    code = "".join(f"if (TIME == {n}) Y = {text};\n" for n, text in enumerate(formulas))
    data = "ID,time,DV\n" + "".join(f"1,{n},1\n" for n in range(len(formulas)))
    problem = imported(f"{GLOBAL}$PARAM A = 3\n$PRED\ndouble Y = 0;\n{code}", data, ["Y"], ["A"])
    assert problem.predict(problem.nominal)[0] == pytest.approx(list(formulas.values()))


def test_a_loop_matters_only_to_what_it_assigns(imported):
    model = (
        "$PARAM X = 3\n$SIGMA 1\n$PRED\ndouble IPRED = 2 * X; capture DV = IPRED + EPS(1);\n"
        "int i = 0;\nwhile (DV < 0 && i < 9) { simeps(); DV = IPRED + EPS(1); ++i; }"
    )
    assert imported(model, DATA, ["IPRED"], ["X"]).predict(np.array([3.0]))[0] == pytest.approx(6)
    with pytest.raises(InputError, match="line 6: 'while' is not supported"):
        imported(model, DATA, ["DV"], ["X"])
