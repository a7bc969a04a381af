"""The PDE on one mesh: its states, their linearisation, and the observation."""
