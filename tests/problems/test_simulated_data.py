import runpy
import shutil

import pandas as pd

from tests.support.places import PROBLEMS, ROOT


def test_the_script_regenerates_the_simulated_files(tmp_path):
    for path in PROBLEMS.glob("*.yaml"):
        shutil.copy(path, tmp_path)
    script = runpy.run_path(str(ROOT / "workflow/scripts/simulate_data.py"))
    script["main"](tmp_path)
    for name in script["DESIGNS"]:
        made, kept = (
            pd.read_csv(folder / f"{name}.csv", na_values=".") for folder in (tmp_path, PROBLEMS)
        )
        pd.testing.assert_frame_equal(made, kept, rtol=1e-9)
