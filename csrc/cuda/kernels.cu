// The GPU module. Its sources are plain C++, which the emulator compiles for the CPU.
#include "cuda/entries.cpp"
