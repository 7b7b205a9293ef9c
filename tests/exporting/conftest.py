import importlib.util

# The modules here import the extra as they are loaded.
collect_ignore_glob = [] if importlib.util.find_spec("petab") else ["*.py"]
