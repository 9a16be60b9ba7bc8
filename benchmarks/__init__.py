"""Experiments that measure the package against the paper and against other methods."""
