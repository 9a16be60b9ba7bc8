"""The solutions that kernels sum: exponentials, sources and constants, and where their nodes lie."""
