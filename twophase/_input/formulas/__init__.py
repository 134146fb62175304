"""Model formulas become terms, learnt once for the cohort."""
