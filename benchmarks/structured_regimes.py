"""Whether the structured DEB chain oscillates, on each side of the lumped model's Hopf curve.

Each run starts at the lumped equilibrium with 5% more prey. The table gives the prey's greatest
value over its least, in the last quarter of the run.
"""

import numpy as np

import debjax

RATES = (0.02, 0.04, 0.06)
SHARES = (0.6, 0.8, 0.9, 0.95, 1.05, 1.2)
TIMES = np.linspace(6000, 8000, 2001)


def swing(name: str, values: dict[str, float], rest: dict[str, float]) -> float:
    """For a run from near `rest`."""
    start = {"x0": rest["x0"], "x1": 1.05 * rest["x1"], "x2": rest["x2"]}
    if name == "deb-structured":
        start |= {"e1": rest["f1"], "e2": rest["f2"]}
        values = values | {"f_i1": rest["f1"], "f_i2": rest["f2"]}
    run = debjax.simulate(debjax.model(name), TIMES, parameters=values, initial=start)
    assert run.ok
    return float(run.outputs["x1"].max() / run.outputs["x1"].min())


def main() -> None:
    """Print the table."""
    print("| D | Hopf x_r | Model |", " | ".join(map(str, SHARES)), "|")
    for D in RATES:
        found = debjax.bifurcate("deb-lumped", {"x_r": (0, 800)}, parameters={"D": D})
        (hopf,) = (one["at"]["x_r"] for one in found.summary["points"] if one["kind"] == "hopf")
        branch = found.tables["branches"].query("x2 > 0").sort_values("x_r")
        for name in ("deb-lumped", "deb-structured"):
            swings = []
            for x_r in hopf * np.array(SHARES):
                rest = {k: np.interp(x_r, branch["x_r"], branch[k]) for k in branch.columns}
                swings.append(swing(name, {"D": D, "x_r": x_r}, rest))
            print(f"| {D} | {hopf:.1f} | {name} |", " | ".join(f"{s:.3g}" for s in swings), "|")


if __name__ == "__main__":
    main()
