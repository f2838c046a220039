"""What depends on the truncation alone: index sets, bases, Hermite algebra and rules."""
