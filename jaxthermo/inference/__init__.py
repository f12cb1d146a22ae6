"""What the three front doors share: options, choices, estimates, diagnostics and results."""
