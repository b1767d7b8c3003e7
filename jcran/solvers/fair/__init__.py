"""One design for a fair utility: the convex step has a multiplier for each user's rate."""
