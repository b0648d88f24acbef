"""Simulates how scanners make noise, and trains the noise estimator on that: `python -m training`."""
