"""The workflow `invert`."""
