"""The user's words, what is hidden, tables, plots and HTML."""
