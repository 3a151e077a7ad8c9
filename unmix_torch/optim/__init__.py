"""Losses, penalties and projected optimizers, on images."""
