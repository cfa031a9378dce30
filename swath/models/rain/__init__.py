"""Rain from several satellites (Chakraborty and others)."""
