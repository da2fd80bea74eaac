"""Meshes, checkpoints and pictures."""
