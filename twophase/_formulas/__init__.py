"""Model formulas: from their text to a table of terms, for any values of their variables."""
