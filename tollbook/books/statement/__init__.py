"""`tollbook statement`: a period as its customer reads it."""
