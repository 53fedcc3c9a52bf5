"""NumPyro, pandas and ArviZ. Each is optional, and imported when it is used."""
