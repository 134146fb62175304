"""Intervals, tests, groups and curves, and the one function that refits."""
