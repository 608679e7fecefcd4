"""Speed and memory, as ratios to a peer in the same run. Run `make bench` on an idle machine."""
