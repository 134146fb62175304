"""Choose how many rows to validate, and which, wave by wave."""

from twophase.design._plan import Plan
from twophase.design._review.form import Field
from twophase.design._review.review import Review
from twophase.design._size import SampleSize, sample_size
from twophase.design._waves import first_wave, next_wave

__all__ = ["Field", "Plan", "Review", "SampleSize", "first_wave", "next_wave", "sample_size"]
