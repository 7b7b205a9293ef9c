"""Being written."""

ENTRIES = {}
