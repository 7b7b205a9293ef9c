"""A study's document: its keys are checked, its values parsed and its names resolved."""
