import math

import pytest

from cgn_core.report.replicate_items import performance_texts


@pytest.mark.parametrize(
    ("truth", "bias", "error", "text"),
    [
        (100, 39.59654, 7.9e-5, "39.60 % ± 0.00"),
        (100, -0.006, 2.6, "0.0 % ± 2.6"),
        (100, -74.4, 12.3, "−74 % ± 12"),
        (100, 5.812, math.nan, "5.812 %"),
        (100, 3.3e12, 1.2e12, "3.3e+12 % ± 1.2e+12"),
        (0, 0.00312, 0.00041, "0.00312 ± 0.00041"),
    ],
)
def test_a_figure_and_its_error_end_at_the_same_digit(truth, bias, error, text):
    others = {
        f"{name}{end}": math.nan
        for name in ("identifiable", "width", "coverage")
        for end in ("", "_error")
    }
    row = {"truth": truth, "bias": bias, "bias_error": error, **others}
    assert performance_texts(row)["bias"] == text
