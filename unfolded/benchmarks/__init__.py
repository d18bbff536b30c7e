"""Speed, measured beside the printed equations and Sionna."""
