"""The host tools of kheap: kheap-report, the trace reader, the benchmarks and the check of layers."""
