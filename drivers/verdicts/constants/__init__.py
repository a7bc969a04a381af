"""The second family of the study: a few constants, real noise and bad sensors, judged by closed forms."""
