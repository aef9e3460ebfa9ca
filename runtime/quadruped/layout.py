"""Where each quantity is in the quadruped bundle's state and reference."""

POSITION, VELOCITY, YAW = slice(0, 3), slice(3, 6), 8
WANTED_VELOCITY, FEET, CONTACTS, PHASE = slice(0, 2), slice(4, 16), slice(16, 20), 20
