"""Simulation and plasmode studies: bias, error and coverage against a known truth."""

from twophase.studies._plasmode import plasmode
from twophase.studies._replicate import Replicate
from twophase.studies._study import Study, simulate

__all__ = ["Replicate", "Study", "plasmode", "simulate"]
