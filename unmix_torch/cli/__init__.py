"""The `unmix` command: the only part that knows Hydra, prints or exits."""
