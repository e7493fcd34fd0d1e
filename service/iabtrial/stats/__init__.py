"""The statistics, in pure NumPy: allocation, estimators, group-sequential designs and stopping rules."""
