"""Ways to carry a block of particles across a span."""
