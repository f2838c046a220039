"""What a chaos expansion is made of: index sets, bases, Hermite algebra and quadrature."""
