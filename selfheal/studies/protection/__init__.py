"""The protection study: the devices' settings, in the normal state and after each contingency."""
