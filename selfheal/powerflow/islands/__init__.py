"""The power flow of islands: a unit holds the voltage, and the others share the load."""
