"""The public data sets of the example studies, and how they are found or downloaded."""
