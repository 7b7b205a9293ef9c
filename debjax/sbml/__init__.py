"""SBML files, read with libSBML and translated into the tables of a study."""
