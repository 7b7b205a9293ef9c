"""What every layer may need: findings, progress, threads and clusters."""
