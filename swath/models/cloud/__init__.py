"""The cloud-mask model of Sengupta, Cressie and others (2016)."""
