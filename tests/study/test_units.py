"""Units as a laboratory writes them."""

import pytest

from debjax import InputError
from debjax.cli.main import main
from debjax.study.data.conversion import factor


@pytest.mark.parametrize(
    ("given", "wanted", "by"),
    [
        ("gr/L", "mg/L", 1000),
        ("g/L d", "g/L h", 1 / 24),
        ("g/L*d", "g/(L h)", 1 / 24),
        ("mg.L-1.d-1", "g/L/d", 1e-3),
        ("mg/L d-1", "mg per litre per hour", 1 / 24),
        ("\u00b5g\u00b7mL\u207b\u00b9", "mg/L", 1),
        ("1e6 cells/mL", "cells/L", 1e9),
        ("10*6 cells/mL", "cells/mL", 1e6),
        ("\u00d710\u2076 cells/mL", "cells/mL", 1e6),
        ("cells x 10^6/mL", "million cells/mL", 1),
        ("CFU/100 mL", "cfu/mL", 0.01),
        ("CFU/100mL", "#/L", 10),
        ("mgC/L", "g C/m3", 1),
        ("mM", "umol/L", 1000),
        ("um3", "fL", 1),
        ("mg/(g/L)", "L", 1e-3),
        ("/d", "1/h", 1 / 24),
        ("Hours", "mins", 60),
        ("hrs", "weeks", 1 / 168),
        ("%", "", 0.01),
    ],
)
def test_the_factor_is_the_one_that_a_laboratory_means(given, wanted, by):
    assert factor(given, wanted) == pytest.approx(by, rel=1e-14)


@pytest.mark.parametrize(
    "given",
    [
        *("mil cells/mL", "cells/ML", "106 cells/mL", "10E6 cells/mL", "cells/mL x 1000", "Mg/L"),
        *("Mmol/L", "cells/(mL", "cells/mL)", "cells/0 mL", "1,000 cells/mL", "10^99^99 cells/mL"),
    ],
)
def test_what_a_laboratory_would_not_mean_is_refused(given):
    with pytest.raises(InputError, match="not a unit"):
        factor(given, "cells/mL")


def test_carbon_is_not_nitrogen():
    with pytest.raises(InputError, match="measures something else"):
        factor("mg C/L", "mg N/L")


def test_check_prints_the_factors_and_the_ends(tmp_path, capsys):
    (tmp_path / "jar.csv").write_text("day,x\n0.5,0.002\n1,0.01\n2,0.03\n")
    (study := tmp_path / "study.toml").write_text(
        '[model]\nname = "monod"\nlevels = 1\n[[series]]\nfile = "jar.csv"\ntime = "day"\n'
        'value = "x"\nobserves = "x1"\nsd = 1\nunit = "g/L"\ntime_unit = "d"\n'
    )
    with pytest.raises(SystemExit):
        main(["check", str(study)])
    printed = capsys.readouterr().out
    for words in ("from d by a factor of 24", "from g/L by a factor of 1000"):
        assert words in printed
    assert "the first, in row 2, is 2 at the time 12" in printed
    assert "the last, in row 4, is 30 at the time 48" in printed
