"""The compiled nodal methods, for any graph: sparse elimination, and Newton's method on it."""
