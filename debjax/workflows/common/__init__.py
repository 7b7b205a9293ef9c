"""What all workflows share: opening their target, showing progress, and saving a result."""
