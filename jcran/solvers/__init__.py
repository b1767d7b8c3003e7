"""The numerical parts that methods are made of: pure functions of one whitened problem."""
