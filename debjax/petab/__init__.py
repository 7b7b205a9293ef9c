"""PEtab problems, read with the `petab` library and translated into the tables of a study."""
