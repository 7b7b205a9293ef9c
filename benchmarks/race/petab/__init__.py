"""The race against AMICI with pyPESTO, on eight problems of the PEtab collection."""
