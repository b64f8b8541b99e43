"""A run in the browser as it happens: its page, its pace, and a person as its controller."""
