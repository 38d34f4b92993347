"""Plain data, such as numpy arrays and pandas tables, is given labels here."""
