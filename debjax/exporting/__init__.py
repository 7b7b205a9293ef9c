"""Writes a model as SBML, and a study as a PEtab problem.

1. `refusals` lists what the format cannot hold.
2. `cases` lists the conditions under which the model is run, and `definitions` gives each name
   its expression in each of them. `formulas` translates a study's formulas, and `tracing` gets
   those of a model that is written in Python. Both give nodes of one `algebra`.
3. `system` merges the cases into one model, with the `events`. `solved` turns into numbers what
   only an iteration can find.
4. `sbml` writes that model, with the help of `naming`, `mathml` and `units`.
5. `petab` writes the tables, from `measurements` and `estimates`.

`documents` takes a study through these steps. It imports the modules that need the extra
`debjax[petab]` only once nothing has been refused.
"""
