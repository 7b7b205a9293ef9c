"""The ways in which a model predicts a series: along a run, under conditions, or through a filter.

To add another, subclass `Predictor`, and have `debjax.study.compile` give it to the series that
it suits. `Problem` and the compiled code know predictors by that interface alone.
"""
