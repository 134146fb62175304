"""Choose which rows to validate, wave by wave."""

from twophase.design._plan import Plan
from twophase.design._review.form import Field
from twophase.design._review.review import Review
from twophase.design._waves import first_wave, next_wave

__all__ = ["Field", "Plan", "Review", "first_wave", "next_wave"]
