"""The downlink for one drop: its model, its convex step, and its methods."""
