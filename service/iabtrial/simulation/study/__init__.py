"""Design studies: what to simulate for a design, the sample size that it needs, and the document of results."""
