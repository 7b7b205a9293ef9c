"""Following equilibria and limit cycles as one or two parameters change."""
