"""What samples are drawn from, and how."""
