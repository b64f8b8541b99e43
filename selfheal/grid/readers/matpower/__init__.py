"""MATPOWER case files, evaluated as the small subset of MATLAB that they use."""
