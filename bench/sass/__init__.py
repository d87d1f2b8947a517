"""An interpreter of the machine code that NVRTC makes for sm_75. It counts work; it knows nothing of time."""
