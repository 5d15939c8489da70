"""Velocities and positions, as people and other programs write them."""
