"""Each kind of motion: its states, its currents, and how its fields become entropy."""
