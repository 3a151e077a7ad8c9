"""Scenes with known depth, and the photons that a lidar would record from them."""

from unmix_torch.simulation.scenes import Scene, load_scene
from unmix_torch.simulation.simulator import draw_photons, simulate

__all__ = ["Scene", "draw_photons", "load_scene", "simulate"]
