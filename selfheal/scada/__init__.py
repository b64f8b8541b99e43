"""The messages between the grid and its controller, and the links that carry them."""
