"""Many runs of one experiment, on devices, cores or a cluster."""
