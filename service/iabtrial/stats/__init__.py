"""Pure NumPy: running state, policies, estimators and stopping rules."""
