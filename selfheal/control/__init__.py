"""Controllers: the base of all Python ones, and the built-in one."""
