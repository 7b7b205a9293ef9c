"""Sparse, dense, overflowing and oddly named wells, and what the methods say was done."""

import numpy as np
import pandas as pd
import pytest

import debjax
from debjax.plates.shapes import CurveShape, grown
from debjax.tables.plates.read import read_plates
from tests.helpers.plates import HOURS, baranyi, codes, random_plate, table_of

USUAL = baranyi(HOURS, 0.7, 1.0, 3.0, 0.02)


def plate(table, **options):
    return debjax.plate(table, synthetic=True, progress=False, **options)


def marks(table):
    shapes = [
        CurveShape.of(table.iloc[:, 0].to_numpy(), table[x].to_numpy()) for x in table.columns[1:]
    ]
    return grown(shapes, [shape.start for shape in shapes])


@pytest.mark.parametrize("count", [5, 6, 7, 8, 10, 13])
def test_growth_is_seen_in_a_few_readings_and_noise_is_not(count):
    times = np.linspace(0, 24, count)
    table, truth = random_plate(0, times=times)
    assert list(marks(table)) == list(~truth["empty"])
    empty = table_of({f"w{i}": 0 * times for i in range(384)}, times=times)
    assert marks(empty).mean() < 0.01
    assert marks(table_of({"alone": baranyi(times, 0.5, 1, 3, 0.02)}, times=times)).all()


@pytest.mark.parametrize(("count", "mu"), [(96, 0.15), (1000, 0.6)])
def test_noise_does_not_pass_for_the_fastest_growth(count, mu):
    times, rng = np.linspace(0, 24, count), np.random.default_rng(0)
    curves = baranyi(times, mu, 1, 2, 0.025) + rng.normal(0, 0.005, (60, count))
    rates = np.array([CurveShape.of(times, curve).fastest_growth() for curve in curves])
    assert 0.7 * mu < rates.min() < rates.max() < 1.35 * mu


def test_a_well_that_overflows_has_a_warning_and_no_area():
    table = table_of({"A1": USUAL, "A2": 5 * USUAL, "A3": USUAL}).round(4).astype(object)
    overflowed = table["A2"] > 4
    table.loc[overflowed, "A2"], table.loc[60:, "A3"] = "OVRFLW", ""
    result = plate(table)
    found = {one.code: one.data.get("wells") for one in result.findings}
    assert (list(found["wells-overflow"]), list(found["wells-cut-short"])) == (["A2"], ["A2", "A3"])
    assert result.wells[["area", "peak"]].notna().sum(axis=1).tolist() == [2, 0, 0]
    assert list(result.wells["mu"]) == pytest.approx([0.7] * 3, rel=0.03)
    assert f"We left out {overflowed.sum()} readings beyond" in result.methods()


def test_baranyis_curve_hides_a_blank_in_its_lag():
    table = table_of({"A1": USUAL + 0.09})
    well = plate(table).wells.loc["A1"]
    assert well["mu_lower"] < 0.7 < well["mu_upper"]
    assert well["lag_lower"] > 4
    assert "baseline-confounded" in codes(plate(table, baseline="fit"))
    known = plate(table, baseline="fit", parameters={"initial.X": 0.02})
    assert "baseline-confounded" not in codes(known)
    assert known.wells.loc["A1", "lag"] == pytest.approx(3, abs=0.3)
    assert "We fixed initial.X = 0.02" in known.methods()
    assert "Every well was given initial.X = 0.02." in known.verdict


def test_pooling_says_which_wells_it_leaves_out():
    table = table_of(dict.fromkeys(["A1", "A2", "A3", "A4"], USUAL))
    layout = pd.DataFrame({"well": ["A1", "A2", "A3"], "strain": "wild", "note": ["", "", "old"]})
    result = plate(table, layout=layout, pool=True, exclude="A3")
    assert "the well A4" in result.warnings[codes(result).index("wells-not-pooled")]
    assert "We had excluded 1 other well" in result.methods()
    with pytest.raises(debjax.InputError, match="no sample has a label in note"):
        plate(table, layout=layout, pool=True, exclude="A3", by="note")


def test_wells_that_cannot_be_judged_are_not_said_to_be_empty():
    table = table_of({"A1": USUAL, "A2": USUAL}).iloc[::40]
    assert codes(plate(table)) == ["wells-too-few-points"]
    with pytest.raises(debjax.InputError, match="no well could be fitted"):
        plate(table, layout=pd.DataFrame({"well": ["A1", "A2"], "conc": [0, 1]}), dose="conc")


@pytest.mark.parametrize("name", ["second", "hour", "day", "min", "date", "temp1", "blank"])
def test_a_well_may_be_named_like_a_time(name):
    plates = read_plates([table_of({"first": USUAL, name: USUAL})])
    assert [well.name for well in plates.wells] == ["first", name]


@pytest.mark.parametrize("name", ["temp", "index", "cycle", "read", "measure"])
def test_a_curve_under_a_heading_of_bookkeeping_has_a_warning(name):
    plates = read_plates([table_of({"first": USUAL, name: USUAL})])
    assert codes(plates) == ["plate-columns-unused"]


def wells_down(rows):
    return pd.DataFrame([[name, *row] for name, row in rows.items()], columns=["Well", *HOURS])


@pytest.mark.parametrize("name", ["temp", "index"])
def test_a_curve_in_a_row_named_as_bookkeeping_has_a_warning(name):
    plates = read_plates([wells_down({"A1": USUAL, name: USUAL, "A2": USUAL})], time_unit="h")
    assert codes(plates) == ["plate-columns-unused"]
    assert plates.findings[0].data["names"] == [name]


def test_real_rows_of_bookkeeping_are_left_out_quietly():
    rows = {"temp": [37.1] * 120, "index": range(120), "A1": USUAL, "A2": USUAL}
    plates = read_plates([wells_down(rows)], time_unit="h")
    assert ([well.name for well in plates.wells], plates.findings) == (["A1", "A2"], [])


def test_real_bookkeeping_is_left_out_quietly():
    others = {"seconds": 3600 * HOURS, "day": HOURS // 24, "temp": 37.1, "cycle": range(120)}
    plates = read_plates([table_of({"first": USUAL}).assign(**others)])
    assert ([well.name for well in plates.wells], plates.findings) == (["first"], [])


def test_a_parameter_called_area_is_not_mixed_with_the_area_under_the_curve(tmp_path):
    (study := tmp_path / "own.toml").write_text(
        '[model]\nname = "equations"\n[equations]\nX = "0.7 * X * (1 - X / area)"\n'
        "[parameters]\narea = { start = 0.5, lower = 0 }\n[initial]\nX = 0.02\n"
    )
    table = table_of({"A1": baranyi(HOURS, 0.7, 1, 0, 0.02), "A2": 0.02 + 0 * HOURS})
    result = plate(table, model=study, layout=pd.DataFrame({"well": ["A1", "A2"], "strain": "x"}))
    assert np.isnan(result.wells.loc["A2", "area"])
    assert result.conditions.loc[("x", "area"), "mean"] == pytest.approx(1, rel=0.01)


def test_a_culture_without_a_condition_has_a_warning():
    layout = pd.DataFrame({"well": ["A1", "A2"], "strain": ["wild", "NA"], "replicate": 1})
    result = plate(table_of({"A1": USUAL, "A2": USUAL}), layout=layout)
    assert "the well A2" in result.warnings[codes(result).index("wells-unlabelled")]


def test_a_study_in_hours_is_not_read_as_one_in_minutes(tmp_path):
    study = tmp_path / "own.toml"
    study.write_text('[model]\nname = "baranyi"\n[parameters]\nlag = 3\n[units]\nt = "h"\n')
    table = table_of({"A1": USUAL})
    with pytest.raises(debjax.InputError, match='unit of time "h"'):
        plate(table, model=study, time_unit="min")
    table = pd.DataFrame({"time (min)": 60 * HOURS, "A1": table["A1"]})
    assert plate(table, model=study).wells.loc["A1", "mu"] == pytest.approx(0.7, rel=0.02)


def test_a_well_named_second_is_not_the_time_even_if_it_stands_before_it():
    plates = read_plates([table_of({"second": USUAL})[["second", "time (h)"]]])
    assert ([well.name for well in plates.wells], plates.time_unit) == (["second"], "h")
