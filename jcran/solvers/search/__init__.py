"""The search for a better local optimum: which users to serve, and in which order."""
