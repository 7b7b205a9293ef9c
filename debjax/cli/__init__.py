"""The command line, with one small file for each command.

Each command imports what is slow to import only when it runs, so that `--help` is quick.
"""
