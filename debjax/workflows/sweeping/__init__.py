"""The workflow `sweep`."""
