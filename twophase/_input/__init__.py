"""Frames and values become a sample and a design."""
