"""Crews and their work orders: patrols, repairs and manual switching. See docs/crews.md."""
