"""The measurements that a study names, read from their tables and checked."""
