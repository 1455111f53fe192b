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
    code += "Y += 010 - 8;"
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
        "int i = 0;\nwhile (DV < 0) { simeps(); DV = IPRED + EPS(1); if (++i > 9) break; }"
    )
    assert imported(model, DATA, ["IPRED"], ["X"]).predict(np.array([3.0]))[0] == pytest.approx(6)
    with pytest.raises(InputError, match="line 6: 'while' is not supported"):
        imported(model, DATA, ["DV"], ["X"])


def rows(*lines, more="WT"):
    return f"ID,time,amt,cmt,evid,DV,{more}\n" + "".join(f"1,{line}\n" for line in lines)


GROWING = rows("0,0,0,2,.,35", "1,0,0,0,1,70", "6,0,0,0,1,140")


@pytest.mark.parametrize(
    "main",
    [
        "double S = WT / 35; X_0 = B * S;",
        "double S = WT / 35; if (NEWIND <= 1) X_0 = B * S;",
        "double S = 1; if (WT > 50) S = 2; if (NEWIND != 2) { double Z = B * S; X_0 = Z; }",
        "if (NEWIND > 1) return;\nX_0 = B * WT / 35;",
        "if (TIME == 0) X_0 = B * WT / 35;",
    ],
)
def test_an_initial_amount_is_that_of_the_first_row_wherever_it_is_read(imported, main):
    model = f"$PARAM B = 3, WT = 1\n$INIT X = 1\n$MAIN\n{main}\n$ODE\ndxdt_X = X_0;"
    problem = imported(model, GROWING, ["X"], ["B"])
    assert problem.predict(problem.nominal)[0] == pytest.approx(3 + 3 * TIMES)


def test_what_only_the_first_row_computes_lasts(imported):
    model = (
        "$PARAM B = 3, WT = 1, ON = 0\n$CMT X\n$MAIN\ndouble S = B * WT;\n"
        "if (NEWIND < 2) double R = S / 35;\nif (ON == 1) double MORE = B;\n"
        "$ODE\ndxdt_X = R + MORE;\n$TABLE\ncapture Y = X + S;"
    )
    problem = imported(model, GROWING, ["Y"], ["B"])
    assert problem.predict(problem.nominal)[0] == pytest.approx(3 * TIMES + [210, 420])


def test_a_bioavailability_lasts_until_it_is_assigned_again(imported):
    model = "$PARAM K = 1, FED = 0\n$CMT X\n$MAIN\nif (FED) F_X = 0.5;\n$TABLE capture Y = K * X;"
    doses = ["0,1,1,1,.,0", "1,10,1,1,.,1", "2,100,1,1,.,0"]
    problem = imported(model, rows(*doses, "3,0,0,0,1,0", more="FED"), ["Y"], ["K"])
    assert problem.predict(problem.nominal)[0] == pytest.approx(1 + 5 + 50)


DECAY = "$PARAM K = 0.2, DUR = 1\n$CMT X\n$MAIN\n{}\n$ODE\ndxdt_X = -K * X;"


@pytest.mark.parametrize(("rate", "given"), [(0, 1), (-2, (np.exp(0.4) - 1) / 0.4)])
def test_a_column_dur_is_only_a_covariate(imported, rate, given):
    data = rows(f"0,100,1,1,.,{rate},2", "6,0,0,0,1,0,2", more="rate,DUR")
    problem = imported(DECAY.format("D_X = DUR;"), data, ["X"], ["K"])
    assert problem.predict(problem.nominal)[0] == pytest.approx(100 * given * np.exp(-1.2))


@pytest.mark.parametrize("main", ["F_X = self.amt > 50 ? 0.5 : 1;", "F_X = exp(-TIME);"])
def test_code_that_additional_doses_would_run_again_is_refused(imported, main):
    data = rows("0,100,1,1,.,2,1", "6,0,0,0,1,0,0", more="ii,addl")
    with pytest.raises(InputError, match=r"line 4: .* is not supported with ADDL"):
        imported(DECAY.format(main), data, ["X"], ["K"])


def test_ode_may_read_a_variable_above_its_line(imported):
    model = "$PARAM K = 0.2\n$CMT X\n$ODE\ndouble OUT = K * C;\ndouble C = X / 2;\ndxdt_X = -OUT;"
    problem = imported(model, DATA, ["X"], ["K"])
    assert problem.predict(problem.nominal)[0] == pytest.approx(100 * np.exp(-0.1 * TIMES))
    with pytest.raises(InputError, match="the value that C had on the row before"):
        imported(
            model.replace("double C = X / 2;", "") + "\n$TABLE double C = X;", DATA, ["X"], ["K"]
        )


def test_options_in_r_missing_values_and_renamed_captures(imported):
    model = (
        "$PARAM >> annotated = TRUE\nK : 2 : slope\nWT : NA_real_ : kg\n$PARAM AGE = NA_real_\n"
        '$INIT X = 5\n$OMEGA cor = TRUE, labels = c("A", "B")\n4 0.5 9\n$SIGMA @block FALSE\n1 4\n'
        "$TABLE\ndouble Z = K * WT + X + A + B + EPS(2);\n$CAPTURE Y = Z"
    )
    problem = imported(model, DATA, estimate=["K", "X_0", "A"])
    assert problem.nominal == pytest.approx([2, 5, 4, 0.5, 9])
    assert problem.predict(problem.nominal)[0] == pytest.approx(70 + 105)
    with pytest.raises(InputError, match="line 3: WT has no finite value"):
        imported(model, DATA.replace("WT", "KG"), estimate=["K"])


def test_a_parameter_may_have_our_name_for_the_time(imported):
    problem = imported("$PARAM t = 3\n$CMT X\n$ODE dxdt_X = t * SOLVERTIME;", DATA, ["X"], ["t"])
    assert problem.predict(problem.nominal)[0] == pytest.approx(100 + 1.5 * TIMES**2)


def test_double_hashes_and_captured_macros_with_a_semicolon(imported):
    model = (
        "$PARAM K = 0.2 ## a rate\n$CMT X\n$GLOBAL\n#define C (X / 2);\n#define ODD x[1]\n"
        "$ODE\n## the only flow\ndxdt_X = -K * X; ## dxdt_X = 0;\n$CAPTURE C ODD"
    )
    problem = imported(model, DATA, ["C"], ["K"])
    assert problem.predict(problem.nominal)[0] == pytest.approx(50 * np.exp(-0.2 * TIMES))


def test_a_small_atol_is_kept_for_amounts_far_below_the_dose(imported):
    model = (
        "$SET end = 9, atol = 1e-30\n$PARAM K = 2\n$INIT D = 0, X = 1e-12\n"
        "$ODE dxdt_X = -K * 1e12 * X * X;\n$TABLE capture Y = 1e12 * X + 0 * D;"
    )
    problem = imported(model, DATA, ["Y"], ["K"])
    assert problem.predict(problem.nominal)[0] == pytest.approx(1 / (1 + 2 * TIMES), rel=1e-4)
