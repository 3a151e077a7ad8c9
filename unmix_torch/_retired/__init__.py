"""Functions of earlier releases that the package no longer uses. `_compat.py` serves them under their old paths."""
