"""The equation: as the user states it, as it is traced, and with its start and times."""
