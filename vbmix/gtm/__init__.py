"""The generative topographic mapping, with Gaussian or Student-t noise and missing cells."""
