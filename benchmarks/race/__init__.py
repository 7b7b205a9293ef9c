"""debjax beside AMICI with pyPESTO, SciPy, and stock diffrax with stock numpyro."""
