// Runs thread(0) ... thread(count - 1): on the GPU under nvcc, and in a plain loop in the emulator.
// Threads share nothing, so both run the very same code.
#pragma once

#include <stdexcept>
#include <string>

#include "common/scalar.h"

namespace ft {

#ifdef __CUDACC__
template <class Thread>
__global__ void each_thread(Size count, Thread thread) {
  Size index = Size(blockIdx.x) * blockDim.x + threadIdx.x;
  if (index < count) thread(index);
}

inline void check(cudaError_t status) {
  if (status != cudaSuccess) throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(status));
}

struct DeviceGuard {
  int previous;
  explicit DeviceGuard(int device) {
    check(cudaGetDevice(&previous));
    check(cudaSetDevice(device));
  }
  ~DeviceGuard() { cudaSetDevice(previous); }
};

template <class Thread>
void launch(Size count, Thread thread) {
  if (!count) return;
  constexpr int block = 128;
  DeviceGuard guard(context.device);
  each_thread<<<unsigned((count + block - 1) / block), block, 0, reinterpret_cast<cudaStream_t>(context.stream)>>>(
      count, thread);
  check(cudaGetLastError());
}
#else
template <class Thread>
void launch(Size count, Thread thread) {
  for (Size index = 0; index < count; ++index) thread(index);
}
#endif

}  // namespace ft
