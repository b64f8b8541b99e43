"""Plans islands for the load that the grid does not reach, and rations their energy over time."""
