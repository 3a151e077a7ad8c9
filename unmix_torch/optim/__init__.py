"""Penalised-likelihood problems on images: losses, penalties, and the projected optimizers that minimise them."""
