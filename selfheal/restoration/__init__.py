"""A problem in, a front of plans out; the choice; the safe order of switching."""
