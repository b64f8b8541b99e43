"""The one-line diagram: where things go and how they look, for the page and for figures alike."""
