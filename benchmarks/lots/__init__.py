"""The parts of the lottery: traits, a cohort, its review, a question, and the checks."""
