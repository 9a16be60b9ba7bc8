"""Methods to compare the package with."""
