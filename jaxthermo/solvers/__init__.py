"""Turn currents and models into fields with error bars. They know no particular current."""
