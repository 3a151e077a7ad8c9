"""Tensor operations on timestamps."""
