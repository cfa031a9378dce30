"""The mass-balanced tree of Huang, Cressie and Gabrosek (2000)."""
