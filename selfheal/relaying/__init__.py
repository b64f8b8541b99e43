"""What protective devices make of a fault: their curves, their zones, and who clears it when.

The timeline, the planner and the protection study all take it from here.
"""
