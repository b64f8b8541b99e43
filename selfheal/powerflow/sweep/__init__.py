"""The compiled backward/forward sweep: trace the trees, settle the voltages, find the currents."""
