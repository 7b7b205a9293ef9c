"""Each whole job, from a study to a result. The command line is a thin layer over these."""
