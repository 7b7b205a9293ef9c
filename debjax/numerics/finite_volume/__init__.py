"""Finite volumes for populations that are distributed along one axis, such as size."""
