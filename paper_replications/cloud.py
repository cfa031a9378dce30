"""Replicate Sengupta, Cressie and others (2016): cloud fraction from a cloud mask."""

from replication import main
from studies.cloud import estimators, gaps, maps, recovery, sentinel

if __name__ == "__main__":
    main("cloud", __doc__, [recovery, estimators, maps, sentinel, gaps])
