"""A switching state in, voltages and currents out; fault currents."""
