"""The edge of a run: sockets, threads and the wall clock."""
