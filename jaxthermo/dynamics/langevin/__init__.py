"""What all continuous motion under Gaussian kicks shares."""
