"""Each kind of motion as plain data: its state, its currents, and the form of its entropy."""
