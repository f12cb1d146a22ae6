"""What jumps between discrete states need."""
