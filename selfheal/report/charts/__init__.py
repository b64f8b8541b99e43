"""Charts, by matplotlib: the same drawing serves the page and a figure for a paper."""
