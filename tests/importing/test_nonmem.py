"""Control streams, against closed forms and against NONMEM's output in Pharmpy's examples."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import cgn_core as cgn
from cgn_core.errors import InputError
from cgn_core.loading.importing.conversion import import_model
from cgn_core.loading.importing.draft import Wishes
from cgn_core.loading.nonmem.estimates import read_blocks, read_thetas
from cgn_core.loading.nonmem.records import Stream

EXAMPLES = Path(find_spec("pharmpy").origin).parent / "internals/example_models"
BOLUS = "ID,TIME,AMT,DV\n1,0,100,.\n1,1,.,5\n1,6,.,2\n"


def stream(pk, advan="ADVAN1", error="Y = F + EPS(1)", columns="ID TIME AMT DV", more=""):
    return (
        f"$PROB test\n$INPUT {columns}\n$DATA data.csv IGNORE=@\n$SUB {advan}\n$PK\n{pk}\n"
        f"$ERROR\n{error}\n$THETA (0, 0.2)\n$SIGMA 0.04\n{more}"
    )


def at_start(problem):
    return problem.simulate(problem.nominal[None])


@pytest.mark.parametrize("name", ["pheno", "pheno_linear"])
def test_the_objective_is_nonmems(tmp_path, name):
    import_model(EXAMPLES / f"{name}.mod", tmp_path / "problem.yaml", Wishes())
    problem = cgn.load_problem(tmp_path / "problem.yaml")
    first = pd.read_csv(EXAMPLES / f"{name}.ext", sep=r"\s+", skiprows=1).iloc[0]
    assert problem.objective(problem.nominal[None])[0] == pytest.approx(first["OBJ"], abs=0.05)


def test_same_shares_a_variance(tmp_path):
    import_model(EXAMPLES / "moxo.mod", tmp_path / "problem.yaml", Wishes())
    names = cgn.load_problem(tmp_path / "problem.yaml").parameter_names
    assert list(names[:5]) == ["POP_CL", "POP_V", "POP_KA", "LAG", "SIGMA1"]
    assert [name for name in names if "var" in name] == [f"var(ETA{n})" for n in (1, 2, 3, 4, 6)]


RATES = np.array([[-1.5, 0, 0, 0], [1.5, -0.55, 0.1, 0.01], [0, 0.3, -0.1, 0], [0, 0.05, 0, -0.01]])
ROOTS = [float(root) for root in -np.linalg.eigvals(RATES[1:, 1:])]


@pytest.mark.parametrize(
    ("advan", "pk", "more"),
    [
        ("ADVAN12", "K=THETA(1)\nK23=.3\nK32=.1\nK24=.05\nK42=.01", ""),
        ("ADVAN12 TRANS4", "CL=10*THETA(1)\nV2=10\nQ3=3\nV3=30\nQ4=.5\nV4=50", ""),
        (
            "ADVAN=12, TRANS=6",
            "ALPHA={}\nBETA={}\nGAMMA={}*THETA(1)*5\nK32=.1\nK42=.01".format(*ROOTS),
            "",
        ),
        (
            "ADVAN5",
            "K12=KA\nK2T0=THETA(1)\nK23=.3\nK32=.1\nK24=.05\nK42=.01",
            "$MODEL COMP=(DEPOT INITIALOFF) COMP=(BLOOD,DEFOBS) COMP=P NCOMP=4",
        ),
        (
            "ADVAN13 TOL=9",
            "",
            "$MODEL COMP=(GUT) COMP=(CENTRAL) COMP=(P1) COMP=(P2)\n$DES\n"
            "DADT(4)=.05*A(2)-1D-2*A(4)\nDADT(3)=.3*A(2) &\n -.1*A(3)\ndadt(1)=-ka*a(1)\n"
            "DADT(2)=-DADT(1)-DADT(3)-DADT(4)-THETA(1)*A(2)",
        ),
    ],
)
def test_each_way_to_write_three_compartments(imported, advan, pk, more):
    problem = imported(stream(f"KA=1.5\nS2=10\nF1=.8\nALAG1=.25\n{pk}", advan, more=more), BOLUS)
    expected = [(linalg.expm(RATES * (time - 0.25)) @ [80, 0, 0, 0])[1] / 10 for time in (1, 6)]
    assert at_start(problem).prediction[0] == pytest.approx(expected, rel=1e-5)


def test_compartment_numbers_defaults_and_scales(imported):
    model = stream(
        "K21=THETA(1)\nS1=2\nS2=4",
        "ADVAN7",
        columns="ID TIME DOSE=AMT CMT CP=DV DUR",
        more="$MODEL COMP=(BLOOD) COMP=(GUT DEFDOSE)",
    )
    problem = imported(model, "1,0,100,.,.,9\n1,5,.,0,1,9\n1,5,.,2,1,9\n")
    left = 100 * np.exp(-1)
    assert at_start(problem).prediction[0] == pytest.approx([(100 - left) / 2, left / 4], rel=1e-5)


@pytest.mark.parametrize(
    ("pk", "exposures"),
    [
        ("K=THETA(1)*WT", [2, 2 + 15]),  # the later row's value
        ("CALLFL=1\nK=THETA(1)*WT", [1, 6]),
        ("K=THETA(1)*TIME", [1, 1 + 30]),
        ("IF (WT.LT.3) OLD=WT\nK=THETA(1)*OLD", [2, 2 + 10]),
        ("IF(WT.EQ.2) K=THETA(1)\nIF(WT.EQ.3.OR.WT.EQ.1) K=2*THETA(1)", [1, 11]),
        ("MTIME(1)=2\nK=THETA(1)*MPAST(1)", [0, 4]),
    ],
)
def test_what_pk_sees_between_rows(imported, pk, exposures):
    data = "1,0,100,.,1\n1,1,.,5,2\n1,6,.,2,3\n"
    problem = imported(stream(pk, columns="ID TIME AMT DV WT"), data)
    expected = 100 * np.exp(-0.2 * np.array(exposures))
    assert at_start(problem).prediction[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("error", "variance"),
    [
        ("Y=F*EXP(ERR(1))", lambda f: 0.04 * f**2),
        ("E=EPS(1)\nY1=F*(1+E)\nY=Y1+EPS(2)", lambda f: 0.04 * f**2 + 9),
        ("Y=F+F*EPS(2)+EPS(3)", lambda f: 9 * f**2 + 2 * f * 3 + 4),
        ("Y=F+EPS(1)\nIF (TIME.GT.2) Y=Y+EPS(3)", lambda f: np.array([0.04, 4.04])),
    ],
)
def test_the_sd_is_of_first_order_in_eps(imported, error, variance):
    model = stream("K=THETA(1)", error=error, more="$SIGMA BLOCK(2) SD CORR 3 .5 2")
    simulation = at_start(imported(model, BOLUS))
    assert simulation.sd[0] ** 2 == pytest.approx(variance(100 * np.exp([-0.2, -1.2])), rel=1e-5)


def test_m3_counts_the_chance_of_a_value_below_the_limit(imported):
    error = """LOQ=31
        W=10*SQRT(SIGMA(1,1))
        CUMD=PHI((LOQ-F)/W)
        IF (BLQ.EQ.1) THEN
          F_FLAG=1
          Y=CUMD
        ELSE
          Y=F+10*EPS(1)
        ENDIF"""
    model = stream("K=THETA(1)", error=error, columns="ID TIME AMT DV BLQ")
    problem = imported(model, "1,0,100,.,0\n1,1,.,80,0\n1,6,.,0,1\n")
    early, late = 100 * np.exp([-0.2, -1.2])
    expected = ((early - 80) / 2) ** 2 + np.log(4) - 2 * stats.norm.logcdf(31, late, 2)
    assert problem.objective(problem.nominal[None])[0] == pytest.approx(expected, rel=1e-4)


def test_pred_filters_and_abbreviations(imported):
    model = """
        $PROBLEM no compartments
        $INPUT C=DROP ID AMT DV ARM
        $DATA data.csv IGNORE=C ACCEPT=(ARM.EQ.A, AMT>25)
        $ABBR REPLACE THETA(SLOPE)=THETA(2)
        $PRED
        IF (ICALL.EQ.4) CALL RANDOM(2, R)
        Y = THETA(1) + THETA(SLOPE) * AMT / 2 + ETA(1) + EPS(1)
        $THETA 1 FIX (-INF, 3)
        $OMEGA 0 FIX
        $SIGMA 1
    """
    problem = imported(model, ".,1,10,1,A\nC,1,20,1,A\n.,1,20,1,B\n.,2,30,1,B\n")
    assert list(problem.parameter_names) == ["THETA2", "SIGMA1"]
    assert at_start(problem).prediction[0] == pytest.approx([16, 46])


def test_the_forms_of_initial_values():
    records = Stream(
        "$THETA (0,1,2)x2 CL=(1 FIXED) -.5E1 FIX (-1000000 4)\n"
        "$OMEGA .5 SD (.1 FIX)\n"
        "$OMEGA BLOCK(2) VALUES(1, .5)\n$OMEGA BLOCK SAME(2)\n$OMEGA BLOCK(2) CHOLESKY 2 1 3"
    )
    thetas = read_thetas(records.all("THETA"))
    assert [(theta.lower, theta.start, theta.fixed) for theta in thetas] == [
        *[(0, 1, False)] * 2,
        *[(-np.inf, 1, True), (-np.inf, -5, True), (-np.inf, 4, False)],
    ]
    blocks, _ = read_blocks(records.all("OMEGA"), "ETA")
    assert [block.matrix.tolist() for block in blocks] == [
        *([[0.25]], [[0.1]]),
        *[[[1, 0.5], [0.5, 1]]] * 3,
        [[4, 2], [2, 10]],
    ]
    assert [block.fixed for block in blocks[:2]] == [False, True]
    assert blocks[-1].names == ["ETA9", "ETA10"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"more": "$MIX\nNSPOP=2"}, r"line 11: \$MIX is not supported"),
        ({"more": "$EST METH=1 LAPLACE -2LL"}, "line 11: -2LL"),
        ({"pk": 'K=THETA(1)\n" CALL SYSTEM(X)'}, "line 7: verbatim Fortran"),
        ({"pk": "K=THETA(1)\nIF (K.GT.1) RETURN"}, "line 7: RETURN"),
        ({"pk": "K=THETA(1)*DOSTIM"}, "line 6: DOSTIM"),
        ({"pk": "K=THETA(2)"}, r"line 6: THETA\(2\) is not defined"),
        ({"pk": "K=THETA(1)*A(1)"}, r"line 6: an amount in \$PK"),
        ({"pk": "K=THETA(1)\nTSCALE=24"}, "line 7: assigning to TSCALE"),
        ({"pk": "K=FUNCA(THETA(1))"}, "line 6: the function 'FUNCA' is not supported"),
        ({"pk": "IF (NEWIND.NE.2) K=THETA(1)"}, "line 3: the model needs the value that K had"),
        ({"error": "F_FLAG=1\nY=F"}, "line 9: F_FLAG"),
        ({"more": "$THETA (,1,5)"}, r"line 11: \(,1,5\) leaves out a value"),
        ({"more": "$DATA RECORDS=5"}, r"line 11: RECORDS in \$DATA"),
        ({"columns": "ID TIME AMT DV L2"}, "line 2: L2"),
        ({"advan": "ADVAN1 OTHER=mine.f90"}, "line 4: the subroutine OTHER=MINE.F90"),
    ],
)
def test_what_cannot_be_carried_over_is_refused(imported, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        imported(stream(**{"pk": "K=THETA(1)", **changes}), BOLUS)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("comment", ["; clearance (individual)", ";--- PK (fixed) ---"])
def test_brackets_in_an_opening_comment_say_nothing(imported, comment):
    model = stream(f"{comment}\nK = THETA(1) * WT", columns="ID TIME AMT DV WT")
    problem = imported(model, "ID,TIME,AMT,DV,WT\n1,0,100,.,1\n1,1,.,5,1\n1,6,.,2,2\n")
    assert at_start(problem).prediction[0] == pytest.approx(100 * np.exp([-0.2, -2.2]), rel=1e-5)


def test_the_data_are_found_by_a_windows_path(tmp_path):
    (tmp_path / "runs").mkdir()
    (tmp_path / "data.csv").write_text(BOLUS)
    (tmp_path / "runs/1.mod").write_text(stream("K = THETA(1)").replace("data.", "..\\data."))
    import_model(tmp_path / "runs/1.mod", tmp_path / "problem.yaml", Wishes())
    assert len(cgn.load_problem(tmp_path / "problem.yaml").observations) == 2


def test_exit_makes_the_evaluation_fail(imported):
    problem = imported(stream("K = THETA(1)\nIF (K.GT.1) EXIT 1 20"), BOLUS, estimate=["THETA1"])
    allowed, beyond = problem.predict(np.array([[0.5], [1.5]]))
    assert allowed == pytest.approx(100 * np.exp([-0.5, -3]), rel=1e-5)
    assert np.isnan(beyond).all()
