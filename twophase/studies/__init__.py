"""Simulation and plasmode studies: bias, error and coverage against a known truth."""

from twophase.studies._plasmode import plasmode
from twophase.studies._results import Study
from twophase.studies._simulate import simulate

__all__ = ["Study", "plasmode", "simulate"]
