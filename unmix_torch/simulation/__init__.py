"""Scenes with known depth, and the photons that a lidar would record from them."""

from unmix_torch.simulation.protocols import parse_level
from unmix_torch.simulation.scene_files import find_scenes
from unmix_torch.simulation.scenes import Scene, load_scene
from unmix_torch.simulation.simulator import draw_photons, simulate

__all__ = ["Scene", "draw_photons", "find_scenes", "load_scene", "parse_level", "simulate"]
