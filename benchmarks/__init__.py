"""Speed, memory and accuracy on simulated recordings. See docs/benchmarks.md."""
