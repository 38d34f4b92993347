"""What a state notes of a few of its samples: stretches of zeros, and wrapping."""
