"""`tollbook adjust`: corrections, and settling what is owed."""
