"""A table in any combination of the supported forms is read back exactly, or refused."""

import collections
import datetime as dt
import os
import random
from decimal import Decimal

import numpy as np

from debjax import InputError
from debjax.study.data.series import read_series
from debjax.study.data.sources import Sources
from debjax.study.spec.schema import SeriesKeys
from tests.helpers.tables import workbook

TABLES = int(os.environ.get("FUZZ", 1500))
DATES = [
    ("%Y-%m-%d %H:%M", {}),
    ("%Y/%m/%dT%H:%M:%S", {}),
    ("%Y-%m-%d %H-%M-%S", {}),
    ("%Y%m%d%H%M", {}),
    ("%Y%m%d_%H%M%S", {}),
    ("%d %b %Y %I:%M %p", {}),
    ("%d.%m.%Y %H:%M", {"date_order": "day-first"}),
    ("%d/%m/%y %H:%M", {"date_order": "day-first"}),
    ("%m/%d/%Y %H:%M", {"date_order": "month-first"}),
    ("%y/%m/%d %H:%M", {"date_order": "year-first"}),
]


def written_times(rng, minutes, mark, in_workbook):
    """Give the cells of times that start at 0, the keys that they need, and those that may help."""
    start = dt.datetime(2019, 1, 1, 8) + dt.timedelta(days=rng.randrange(2500))
    moments = [start + dt.timedelta(minutes=one) for one in minutes]
    match rng.randrange(8 + 2 * in_workbook):
        case 0:
            hours = [Decimal(one) / 60 for one in minutes]
            return [float(h) if in_workbook else f"{h:f}".replace(".", mark) for h in hours], {}, {}
        case 1:
            return minutes, {"time_unit": "min"}, {}
        case 2:
            return [f"{one}:00" for one in minutes], {"time_unit": "min"}, {}
        case 3:
            return [f"{one // 60}:{one % 60:02}" for one in minutes], {}, {}
        case 4:
            form = rng.choice(["{s}s", "{h} h {m} min", "{d} days {H:02}:{m:02}:00"])
            parts = [(60 * x, x // 60, x % 60, x // 1440, x // 60 % 24) for x in minutes]
            return [form.format_map(dict(zip("shmdH", x, strict=True))) for x in parts], {}, {}
        case 5:
            zones = [rng.randrange(-9, 10) for _ in minutes]
            local = [one + dt.timedelta(hours=z) for one, z in zip(moments, zones, strict=True)]
            pairs = zip(local, zones, strict=True)
            return [f"{one:%Y-%m-%d %H:%M} UTC{z:+03}:00" for one, z in pairs], {}, {}
        case 6 | 7:
            form, order = rng.choice(DATES)
            return [one.strftime(form) for one in moments], {}, order
        case 8:
            return moments, {}, {}
        case _:
            return [dt.timedelta(minutes=one) for one in minutes], {}, {}


def written_value(value, form, mark):
    if form == "power":
        mantissa, power = f"{value:e}".split("e")
        return f"{mantissa.replace('.', mark)}\u00d710^{int(power)}"
    text = {"plain": f"{value:f}", "exponent": f"{value:E}", "percent": f"{value.scaleb(2):f}%"}
    swapped = str.maketrans(".,", ".," if mark == "." else ",.")
    spaced = f"{value:,f}".replace(",", "\u202f")
    return (text | {"grouped": f"{value:,f}", "spaced": spaced})[form].translate(swapped)


def drawn_table(rng, folder):
    """Write a table, and give its keys, the keys that may help, and its times, values and sides."""
    in_workbook = rng.random() < 0.15
    separator = rng.choice(",;\t|")
    mark = "." if separator == "," else rng.choice(".,")
    count = rng.randrange(2, 7)
    step = rng.choice([15, 30, 360, 1440])
    minutes = [0, *sorted(step * one for one in rng.sample(range(1, 40), count - 1))]
    shift = rng.randrange(-4, 3)
    values = [Decimal(rng.randrange(1, 10 ** rng.randrange(1, 6))).scaleb(shift) for _ in minutes]
    sides = [rng.choice([0] * 8 + [-1, 1]) for _ in minutes]
    times, keys, helps = written_times(rng, minutes, mark, in_workbook)
    form = rng.choice(
        ["plain", "plain", "grouped", "grouped", "spaced", "exponent", "power", "percent"]
    )
    cells = [
        "< >"[s + 1].strip() + written_value(x, form, mark)
        for x, s in zip(values, sides, strict=True)
    ]
    if in_workbook and mark == "." and form == "plain":
        cells = [cell if cell[0] in "<>" else float(cell) for cell in cells]
    helps |= {"decimal": mark} | ({"percent": "fraction"} if form == "percent" else {})
    encoding, heading = rng.choice(
        [("utf-8", "N"), ("utf-16", "\u00b5g"), ("gb18030", "浓度"), ("cp1251", "Плотность")]
    )
    label = rng.choice(["#{}", "jar {}", "{}"])
    rows = [[label.format(i + 1), *pair] for i, pair in enumerate(zip(times, cells, strict=True))]
    if rng.random() < 0.3:
        rows.insert(rng.randrange(1, count + 1), [rng.choice(["Mean", "SD", "total"]), times[0], 7])
    titles = [["Reader: A, B; C"], ["# started late"]][: rng.randrange(3)]
    rows = [*titles, [rng.choice(["#", "id"]), "t", heading], *rows]
    if in_workbook:
        path = workbook(folder / "drawn.xlsx", rows)
    else:
        quoted = [[f'"{x}"' if separator in str(x) else str(x) for x in row] for row in rows]
        text = rng.choice(["\n", "\r\n"]).join(map(separator.join, quoted))
        if encoding == "cp1251":
            text = text.replace("\u202f", " ").replace("\u00d7", "x")
        (path := folder / "drawn.csv").write_bytes(text.encode(encoding))
    keys |= {"file": str(path), "time": "t", "value": heading, "observes": "N"}
    return keys, helps, np.array([np.divide(minutes, 60), values, sides], float)


def outcome(folder, keys, truth):
    sources = Sources(folder)
    try:
        series = read_series(SeriesKeys.read(keys), 0.0, sources, [])
    except InputError as error:
        return "refused", str(error)
    found = np.array([series.times, series.values, series.sides])
    if found.shape == truth.shape and np.array_equal(found, truth):
        return "exact", ""
    # A column with 1.200 or the like in every cell has the very bytes of one with three decimals,
    # so no reader can be sure of both. The guess must then be announced.
    is_twofold = found.shape == truth.shape and np.allclose(found * [[1], [1000], [1]], truth)
    is_announced = "decimal-mark-assumed" in [finding.code for finding in sources.findings]
    return "announced" if is_twofold and is_announced else "misread", found


def test_a_table_is_read_exactly_or_refused(tmp_path):
    counts = collections.Counter()
    for seed in range(TABLES):
        keys, helps, truth = drawn_table(random.Random(seed), tmp_path)
        bare, found = outcome(tmp_path, keys, truth)
        counts[bare] += 1
        assert bare != "misread", (seed, found, truth)
        assert outcome(tmp_path, keys | helps, truth) == ("exact", ""), seed
    assert counts["exact"] > 0.7 * TABLES
