"""Runs any model under schedules and doses, and returns named outputs with a status."""
