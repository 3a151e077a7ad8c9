"""Tuning by gradient, networks and their training."""
