"""The back end for a GPU. The only importer of PyTorch and Triton.

Phases and the search for centres use Triton's kernels, in 32 and 16 bits. Every product that
PyTorch makes is in float64, which a data-centre GPU runs as fast as float32, and which neither
TF32 nor autocast touches. So no setting of the process is read or changed.
"""
