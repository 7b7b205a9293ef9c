"""Populations whose individuals differ in size, age or another state of their own."""
