"""Speed and memory, each as a ratio measured in one run. Run `python -m benchmarks`."""
