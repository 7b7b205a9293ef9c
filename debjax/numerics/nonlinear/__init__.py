"""Roots of equations, and the continuation of their solutions along a parameter."""
