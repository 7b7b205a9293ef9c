"""A posterior whose draws are made up, so that what follows from it is known."""

import pandas as pd
import xarray as xr

import debjax


def made_up(model, observes, draws, **fixed):
    """Return a result of `sample` that has these draws, given as an array for each name."""
    priors = {
        name: {"prior": "lognormal", "median": float(values.mean()), "sigma": 0.1}
        for name, values in draws.items()
    }
    data = pd.DataFrame({"t": [1.0], "y": [1.0]})
    series = {"data": data, "time": "t", "value": "y", "observes": observes, "sd": 1}
    study = debjax.Study(model, parameters=priors | fixed, series=[series])
    dataset = xr.Dataset({name: (("chain", "draw"), [values]) for name, values in draws.items()})
    arrays = {"posterior": xr.DataTree.from_dict({"posterior": dataset})}
    summary = {"warnings": [], "doubts": [], "command": "sample"}
    return debjax.Result(summary, {}, arrays, {}, lambda: study)
