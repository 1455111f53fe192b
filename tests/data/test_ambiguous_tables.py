"""Files that could be read in more than one way: each is read rightly, noted or refused."""

import numpy as np
import pytest

import cgn_core as cgn

MODEL = "d/dt(y) = -k * y"


@pytest.fixture
def read(problem_of):
    return lambda rows, **options: problem_of(MODEL, rows.replace("|", "\n"), data_options=options)


@pytest.mark.parametrize(
    ("rows", "options", "times", "values"),
    [
        ('TIME,AMT,DV,VISITS|0,100,.,"1,2"|1,.,5.123,3', {}, [1], [5.123]),
        ("TIME,AMT,DV,F|0,1,.,FALSE|1,.,5,TRUE|2,.,3,FALSE", {"ignore": {"F": True}}, [2], [3]),
        ("TIME,AMT,DV,F|0,1,.,0|1,.,5,1|2,.,3,0", {"ignore": {"F": "== 1"}}, [2], [3]),
        ("TIME,AMT,DV,F|0,1,.,a|1,.,5,b|2,.,3,a", {"ignore": {"F": "!= a"}}, [2], [3]),
        ("DATE,TIME,AMT,DV|1,8,100,.|1,9,.,5|2,9,.,4", {}, [1, 25], [5, 4]),
        ("DATE,TIME,AMT,DV|1,0,100,.|1,9,.,5|2,24,.,4", {}, [9, 24], [5, 4]),
        ("DAT2,TIME,AMT,DV|24/02/29,8:00,100,.|24/03/01,9:00,.,5", {}, [25], [5]),
        ("DAT1,TIME,AMT,DV|1-2-2024,8:00,100,.|2-2-2024,9:00,.,5", {}, [25], [5]),
        ("TIME,AMT,DV|0,1,.|\uff12,.,\uff13\uff0e\uff15", {}, [2], [3.5]),
        ("C,TIME,AMT,DV|.,0,1,.|c,1,.,9|CC,1,.,8|.,2,.,3", {}, [2], [3]),
    ],
)
def test_read_rightly(read, rows, options, times, values):
    observations = read(rows, **options).observations
    assert (observations.time.tolist(), observations.values.tolist()) == (times, values)


def test_an_interval_may_be_a_clock_time_and_an_id_have_decimals(read):
    problem = read("ID,TIME,AMT,II,ADDL,DV|1.00,0:00,1,12:30,1,.|1,13:00,.,.,.,5")
    assert problem.predict([[0.1]])[0] == pytest.approx([np.exp(-1.3) + np.exp(-0.05)], rel=1e-5)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ("TIME\tAMT\tDV|0\t100\t.|0.5\t.\t5,123", {}, "line 3: the mark in DV"),
        ("TIME,AMT,DV,F|0,1,.,a|1,.,5,a", {"ignore": {"F": "A"}}, "no row has the F"),
        ("TIME,AMT,DV|0,100,.|10,.,3|0,100,.|1,.,5", {}, "line 4: a dose earlier"),
        ("TIME,AMT,DV,CMT|0,100,.,1|1,.,3,1|1,.,5,2", {}, "line 4: another CMT"),
        ("TIME,AMNT,DV|0,100,.|1,.,3", {}, "AMNT is not used"),
        ("TIME,AMT,DV,WT|0,100,.,70|1,.,70", {}, "line 3: fewer cells"),
    ],
)
def test_noted(read, caplog, rows, options, words):
    read(rows, **options)
    assert words in caplog.text


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ("TIME;AMT;DV;WT|0;100;;70,5|1;;5.123;70,5", {}, "line 3: DV is '5.123'"),
        ("TIME,AMT,DV,CMT|0,100,.,1|1,.,3,-1", {}, "turning a compartment off"),
        ("TIME,AMT,DV,TI|0,100,.,2|1,.,3,.", {"columns": {"DURATION": "TI"}}, "neither a standard"),
        ("ID,TIME,AMT,DV|1,0,100,.|NA,1,.,3", {}, "ID is 'NA'"),
    ],
)
def test_refused(read, rows, options, words):
    with pytest.raises(cgn.InputError, match=words):
        read(rows, **options)


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        ("TIME,AMT,DV,MDV\n0,5,3,0\n1,.,1,0", "line 2: a dose, so its DV is not an observation"),
        ("TIME,AMT,II,DV\n0,5,24,.\n30,.,.,1", "line 2: `II` without a column ADDL or SS"),
    ],
)
def test_a_cell_of_a_dose_that_has_no_effect_is_pointed_out(problem_of, data, warning):
    (found,) = problem_of("d/dt(y) = -k * y", data).reading.warnings
    assert warning in found


def test_a_time_that_cannot_be_read_is_not_blamed_on_other_rows(problem_of):
    with pytest.raises(cgn.InputError, match=r"line 2: .* with no time zone after it"):
        problem_of("y = k * t", "TIME,DV\n2024-03-31T01:00:00+01:00,1")
