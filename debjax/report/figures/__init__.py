"""The figures of results. Each is drawn from a result's stored tables and arrays alone."""
