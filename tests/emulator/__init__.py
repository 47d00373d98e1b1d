"""An emulated NVIDIA GPU under the real CuPy and NVRTC. It gives answers and counts, and nothing of time.

device.py        stands in for the CUDA driver, and counts
libraries.py     plays cuBLAS and cuSOLVER with SciPy
ptx.py           turns a module of NVRTC's PTX into C, with instructions.py and thread.h
runtime.c        the device's memory, and the scheduler of its threads
"""
