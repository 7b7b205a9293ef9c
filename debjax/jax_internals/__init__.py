"""Every use of a part of JAX that has no promise of stability. No other package imports them."""
