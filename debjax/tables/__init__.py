"""Reads a user's table, from CSV, a workbook or an instrument's file. It knows no study."""
