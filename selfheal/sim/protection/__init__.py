"""Breakers, reclosers and fuses: their timers, trips and reclosings as a run goes on."""
